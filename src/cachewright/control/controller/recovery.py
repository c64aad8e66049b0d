"""Finding what a restore lost, from what the servers say, and getting back their drains and purges.

Any start may be from a backup. So a server is given no purge until it has said which it did last: one that is later
than this state knew of at its start is one that was lost.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from cachewright.control.controller.fleet.fleet import Fleet
from cachewright.control.controller.purges.log import PurgeLog
from cachewright.control.controller.store import BACKUP_TIME, Store
from cachewright.control.protocol.orders import Purge
from cachewright.control.protocol.questions import PURGES_KEPT
from cachewright.control.protocol.reports import Status
from cachewright.errors import CachewrightError, some
from cachewright.model import units
from cachewright.model.clock import DAY

_WARNED_FOR = DAY
_HIGHEST_SERIAL = 2**53  # A server that claims more is wrong, and must not use up the serials.


class _Known(NamedTuple):
    """The latest of each that the state has given out."""

    serial: int
    generation: int
    version: int


class Recovery:
    def __init__(
        self, store: Store, fleet: Fleet, purges: PurgeLog, clock: Callable[[], float], alert: Callable[[], None]
    ) -> None:
        self._store = store
        self._fleet = fleet
        self._purges = purges
        self._clock = clock
        self._alert = alert
        self._heard: set[str] = set()  # Since this start.
        self._recovered: set[tuple[int, Purge]] = set()
        self._known_at_start = _Known(purges.last_serial, store.last_generation, store.get("latest_version", 0))
        with store.transaction():
            # Stored, since a server may stay away for longer than the controller runs.
            unheard = dict.fromkeys(store.sites_of_servers(), self._known_at_start)
            store.put("unheard", unheard | store.get("unheard", {}))
            if (backup_time := store.get(BACKUP_TIME)) is not None:
                store.put("losses", {})
                self._note(backup_time=backup_time)
                store.put(BACKUP_TIME, None)

    def has_heard(self, server: str) -> bool:
        return server in self._heard

    def reconcile(self, server: str, status: Status) -> Status:
        """Take up what a server knows and the state doesn't. Return its status, with a `purged` that can be trusted."""
        if status.purged <= _HIGHEST_SERIAL:
            with suppress(CachewrightError):  # The state can't be stored. The next status tries again.
                self._compare(server, status)
                self._adopt_drain(server, status)
                return status
        return status.model_copy(update={"purged": self._fleet.records[server].status.purged, "removed": {}})

    def purges_wanted_after(self, server: str) -> int | None:
        """Return the serial after which this server has done purges that were lost."""
        wanted = self._store.get("wanted_purges", {}).get(server)
        return None if wanted is None else int(wanted[0])

    def take_purges(self, server: str, done: Mapping[int, Purge]) -> None:
        """Issue again those that were lost, for the servers that were away."""
        store = self._store
        with store.transaction():
            wanted = store.get("wanted_purges", {})
            if server not in wanted:
                return
            after, last = wanted.pop(server)
            lost = [(serial, done[serial]) for serial in sorted(done) if after < serial <= last][-PURGES_KEPT:]
            new = [each for each in lost if each not in self._recovered]
            for _, purge in new:
                self._purges.add(purge)
            store.put("wanted_purges", wanted)
            self._note(recovered=self._losses().get("recovered", 0) + len(new))
        self._recovered.update(new)
        self._alert()

    def warnings(self) -> Iterator[str]:
        losses = self._losses()
        if "backup_time" in losses:
            yield (
                f"The state was restored from a backup of {units.iso_time(losses['backup_time'])}. The restore lost "
                "the demand, usage, triggers and releases since then, and any drain of a cache whose agent is of an "
                "earlier release. Tokens that were revoked since then work again: revoke them again."
            )
        if "purges" in losses:
            yield _about_purges(losses["purges"], losses.get("recovered", 0))
        if "drains" in losses:
            yield f"A restore lost a drain of {some(losses['drains'])}, or its end. It is again as it was last set."
        if "generation" in losses:
            yield f"A restore lost generations, up to {losses['generation']}. Plan again, or wait for the next plan."
        if "version" in losses:
            yield f"A restore lost versions of the deployment, up to {losses['version']}. Check the files, and reload."

    def _compare(self, server: str, status: Status) -> None:
        if server in self._heard:
            # It may have been at work on a lost purge when it first spoke.
            self._compare_purges(server, status.purged, self._purges.last_serial)
            return
        store = self._store
        with store.transaction():
            unheard = store.get("unheard")
            known = _Known(*unheard.pop(server, self._known_at_start))
            store.put("unheard", unheard)
            self._compare_purges(server, status.purged, known.serial)
            if status.generation > known.generation:
                self._note(generation=max(status.generation, self._losses().get("generation", 0)))
            if status.version > known.version:
                self._note(version=max(status.version, self._losses().get("version", 0)))
        self._heard.add(server)
        if status.purged < self._purges.last_serial:
            self._alert()

    def _compare_purges(self, server: str, purged: int, known: int) -> None:
        if purged <= known:
            return
        store = self._store
        with store.transaction():
            self._purges.skip_serials(known, purged)
            wanted = store.get("wanted_purges", {})
            after = wanted[server][0] if server in wanted else known
            store.put("wanted_purges", wanted | {server: (after, purged)})
            self._note(purges=sorted({server, *self._losses().get("purges", ())}))
        self._alert()

    def _adopt_drain(self, server: str, status: Status) -> None:
        record = self._fleet.records[server]
        if status.drain_time <= record.drain_time:
            return
        if status.drained != record.drained:
            self._note(drains=sorted({server, *self._losses().get("drains", ())}))
        self._fleet.drain(server, status.drain_time, drained=status.drained)
        self._alert()

    def _losses(self) -> dict[str, Any]:
        losses: dict[str, Any] = self._store.get("losses", {})
        return losses if self._clock() < losses.get("found", 0) + _WARNED_FOR else {}

    def _note(self, **found: object) -> None:
        self._store.put("losses", self._losses() | found | {"found": self._clock()})


def _about_purges(servers: list[str], recovered: int) -> str:
    lost = f"A restore lost purges that {some(servers)} had done."
    if not recovered:
        return f"{lost} No agent has given them back, so send them again if a cache was away."
    issued = f"{lost} The agents gave back {units.count(recovered, 'purge')}, which every cache is sent again."
    return issued if recovered < PURGES_KEPT else f"{issued} They keep no more, so send any earlier ones again."
