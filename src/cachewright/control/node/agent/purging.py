"""Carrying out purges. nginx has stopped serving their files by then, so this only has to remove them."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import takewhile

from cachewright.control.node.agent.configuring import Serving
from cachewright.control.node.agent.filling import Filler
from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.agent.state import State
from cachewright.control.node.agent.urgent import Bulletin
from cachewright.control.node.storage.disks import Disks, note_purge
from cachewright.control.node.storage.keeper import Purged
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.node.storage.purging import Purger
from cachewright.control.protocol.orders import Purge
from cachewright.control.protocol.questions import PURGES_KEPT

_COUNTS_TOLD = 200  # Beside those of the last batch.
_LOOK_SECONDS = 0.02
_RELOAD_SECONDS = 0.6  # For the requests that began under the old configuration.


class Purging:
    def __init__(
        self, state: State, bulletin: Bulletin, disks: Disks, pins: PinStore, filler: Filler, manager: ManagerProcess
    ) -> None:
        self._state = state
        self._bulletin = bulletin
        self._disks = disks
        self._pins = pins
        self._filler = filler
        self._manager = manager
        self._unpinned = Counter[int]()  # By the purges that aren't done yet.
        self._unpinned_up_to = 0
        self.removed = {int(number): files for number, files in state.get("removed", {}).items()}

    def purge(self, serving: Serving, on_done: Callable[[], None]) -> None:
        """Do all that are pending, through the manager's index."""
        while purges := self._bulletin.pending:
            if not self._bulletin.publish(self._disks.all, is_running=True):
                time.sleep(_LOOK_SECONDS)
                continue
            self._unpin(Purger(purges, serving.orders.naming.keys))
            purged: dict[int, Purged] = self._manager.call("purge", purges)
            if done := list(takewhile(purged.__contains__, purges)):
                cleared = frozenset.intersection(*(purged[number].disks for number in done))
                self._finish(purges, {number: purged[number].removed for number in done}, cleared)
                self._bulletin.publish(self._disks.all, is_running=True)
                on_done()

    def purge_without_lua(self, serving: Serving, on_done: Callable[[], None]) -> None:
        """Do those that are in nginx's configuration. With no index, every file is opened."""
        purges = {number: purge for number, purge in self._bulletin.pending.items() if number in serving.orders.purges}
        if not purges:
            return
        time.sleep(_RELOAD_SECONDS)
        purger = Purger(purges, serving.orders.naming.keys)
        self._unpin(purger)
        [disk] = self._disks.all
        removed = purger.search(disk.pins) + purger.search(disk.path / "reactive")
        self._finish(purges, {number: removed[number] for number in purges}, frozenset([disk.name]))
        on_done()

    def done_after(self, last: int) -> dict[int, Purge]:
        rows = self._state.rows("SELECT number, content FROM purges WHERE number > ?", last)
        return {number: Purge.model_validate_json(content) for number, content in rows}

    def _unpin(self, purger: Purger) -> None:
        if self._unpinned_up_to <= self._bulletin.purged:  # What refused before these purges has nothing of theirs.
            self._pins.refusing.clear()
        self._unpinned_up_to = max(purger.purges)
        self._filler.stop_if_named_by(purger)
        self._unpinned += self._pins.purge(purger)

    def _finish(self, purges: Mapping[int, Purge], removed: Mapping[int, int], cleared: frozenset[str]) -> None:
        """Record the purges that have `removed` their files from the `cleared` disks."""
        last = max(removed)
        cleared -= self._pins.refusing
        for disk in self._disks.usable:
            if disk.name in cleared:
                note_purge(disk, last)
        earlier = dict(list(self.removed.items())[-_COUNTS_TOLD:])
        self.removed = earlier | {number: files + self._unpinned.pop(number, 0) for number, files in removed.items()}
        state = self._state
        done = [(number, purges[number].model_dump_json()) for number in removed]
        state.insert("INSERT OR REPLACE INTO purges VALUES (?, ?)", done)
        oldest_kept = f"SELECT number FROM purges ORDER BY number DESC LIMIT 1 OFFSET {PURGES_KEPT - 1}"
        state.rows(f"DELETE FROM purges WHERE number < ({oldest_kept})")
        state.put("removed", self.removed)
        state.put("purged", last)
        self._disks.require_purge(last, cleared)
        self._bulletin.purged = last
