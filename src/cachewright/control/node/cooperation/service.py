"""A manager at work: it answers nginx, syncs with its peers, audits its disk and saves what it has learned."""

import asyncio
import math
import time
from collections.abc import Callable
from pathlib import Path

from cachewright.control.node.cooperation.disk import Disk
from cachewright.control.node.cooperation.dispatch import Dispatch
from cachewright.control.node.cooperation.peers import Peers
from cachewright.control.node.cooperation.saved_state import load_manager, save_manager
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import ManagerStatus
from cachewright.cooperation.manager import File, Manager, Region

_AUDIT_SECONDS = 600
_SAVE_SECONDS = 3600
_LONGEST_GATHERING = 1.0


def warm_up() -> None:
    """Compile the kernels now: one takes seconds, and nginx waits for milliseconds."""
    file = File(1, 1, "one")
    managers = [Manager(name, Region("ab", [[0, 1], [1, 0]], [2, 2]), {"one": 1, "other": 1}) for name in "ab"]
    for manager in managers:
        manager.count([file], 0.0)
        manager.count_miss(file, 0.0)
        manager.admit(file, 1.0, 0.0, source=manager.route(file, 0.0).holder)
        manager.adopt(File(2, 2, "other"), 1.0, 0.0)
        manager.discard(manager.take_evicted())
    managers[0].hear([managers[1].compose(1.0), managers[1].snapshot(1.0)], 1.0)


class Service:
    """Follows any orders that have `cooperation`. `orders.reactive` is the space that it may use now."""

    def __init__(self, folder: Path, levels: int, orders: Orders, clock: Callable[[], float]) -> None:
        self._state_file = folder / "manager.npz"
        self._clock = clock
        saved = load_manager(self._state_file, orders.name)
        self._manager = saved or Manager(orders.name, _region_of(orders), orders.reactive)
        for peer in _region_of(orders).members:  # Their copies have changed since.
            self._manager.drop_peer(peer)
        self._disk = Disk(folder, levels, self._manager, clock)
        self.peers = Peers(self._manager, clock)
        self._announced_at = self._gathered_at = -math.inf
        self._is_quiet = True
        self._auditing = asyncio.Lock()
        self._moves = int(saved is not None)  # How often copies may have changed pools, with no audit since.
        self.follow(orders)

    def follow(self, orders: Orders) -> None:
        """Follow new orders, once the agent has moved the files that change folders."""
        assert orders.cooperation is not None
        self._sync = orders.cooperation.sync
        self._space = orders.reactive
        self._moves += self._disk.follow(orders)
        self._manager.set_region(_region_of(orders))
        self._resize()
        self.peers.follow(orders)
        self._dispatch = Dispatch(self._manager, self._disk, orders, self._clock)

    def answer(self, lines: list[bytes]) -> bytes:
        self._is_quiet = False
        if time.monotonic() >= self._gathered_at:
            self.peers.hear()
        return self._dispatch.answer(lines)

    def sync(self, now: float, gathering: float = 0.0) -> None:
        """Send its news. The peers' is taken in together, after `gathering` seconds."""
        # With no news of its own, a message only shows that it lives.
        if not self._is_quiet or time.monotonic() > self._announced_at + self._sync / 2:
            self.peers.announce(now)
            self._is_quiet = True
            self._announced_at = time.monotonic()
        self._gathered_at = time.monotonic() + gathering

    async def audit(self) -> None:
        async with self._auditing:
            moves = self._moves
            await self._disk.audit()
            self._moves -= moves
            self._resize()
            self._is_quiet = False

    async def keep_syncing(self) -> None:
        """Sync at the same instants of the clock as all other managers."""
        while True:
            await asyncio.sleep(self._sync - self._clock() % self._sync)
            self.sync(self._clock(), gathering := min(self._sync / 4, _LONGEST_GATHERING))
            await asyncio.sleep(gathering)
            self.peers.hear()

    async def keep_auditing(self) -> None:
        while True:
            await self.audit()
            due = time.monotonic() + _AUDIT_SECONDS
            while not self._moves and time.monotonic() < due:
                await asyncio.sleep(0.5)

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            self.save()

    def status(self) -> ManagerStatus:
        return ManagerStatus(
            peers=len(self.peers.known),
            peers_expected=len(self.peers.members.by_name),
            files=len(self._disk),
            used=sum(self._manager.used.values()),
            messages=self.peers.messages_sent,
            message_bytes=self.peers.bytes_sent,
        )

    def save(self) -> None:
        save_manager(self._manager, self._state_file)

    def _resize(self) -> None:
        """Give each pool its space. None shrinks before an audit has found the copies that have left it."""
        used = self._manager.used if self._moves else {}
        space = {pool: max(self._space.get(pool, 0), used.get(pool, 0)) for pool in self._space | used}
        self._manager.set_capacity(space, self._clock())
        self._disk.remove_evicted()


def _region_of(orders: Orders) -> Region:
    assert orders.cooperation is not None
    return Region(orders.cooperation.members, orders.cooperation.between, orders.cooperation.to_origin)
