"""A manager that cooperates: it decides for a store, syncs with its peers, and saves what it has learned."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from cachewright.control.node.cooperation.dispatch import Decision, Dispatch
from cachewright.control.node.cooperation.peers import Peers
from cachewright.control.node.cooperation.saved_state import load_manager, save_manager
from cachewright.control.node.storage.copies import Copy, digest_of, title_id
from cachewright.control.node.storage.index import BLOCK, Records, blocks_for, id_of, ids_in
from cachewright.control.node.storage.keeper import Keeper
from cachewright.control.protocol.orders import Orders, pools_by_host
from cachewright.control.protocol.reports import ManagerStatus
from cachewright.cooperation.manager import File, Manager, Region
from cachewright.cooperation.messages import FILE
from cachewright.cooperation.warming import compile_apart, warm_up
from cachewright.model.arrays import NONE

_STATE_FILE = "manager.npz"
_SAVE_SECONDS = 3600
_LONGEST_GATHERING = 1.0
_COMPARED_AT_ONCE = 100_000


def open_manager(folder: Path, orders: Orders) -> Manager:
    """Return the saved manager, or else a new one. The first time, its kernels take a minute to compile."""
    compile_apart()
    warm_up()
    region = _region_of(orders)
    manager = load_manager(folder / _STATE_FILE, orders.name) or Manager(orders.name, region, orders.reactive)
    for peer in region.members:  # Their copies have changed since.
        manager.drop_peer(peer)
    return manager


class Cooperator:
    """Follows any orders that have `cooperation`. The store has the files, and the manager says which are to stay."""

    def __init__(self, manager: Manager, keeper: Keeper, orders: Orders, clock: Callable[[], float]) -> None:
        self._manager = manager
        self._keeper = keeper
        self._store = keeper.store
        self._clock = clock
        self._store.forgotten = []
        self.peers = Peers(manager, clock)
        self._announced_at = self._gathered_at = -math.inf
        self._is_quiet = True
        self._pool_of: dict[str, str] = {}
        self._moves = 1  # How often copies may have changed pools, or been unknown to it, since it last looked.
        self.follow(orders)

    def follow(self, orders: Orders) -> None:
        assert orders.cooperation is not None
        self._sync = orders.cooperation.sync
        self._space = orders.reactive
        before = self._pool_of
        self._pool_of = pools_by_host(orders.tenants)
        self._moves += any(before.get(host, pool) != pool for host, pool in self._pool_of.items())
        self._manager.set_region(_region_of(orders))
        self._resize()
        self.peers.follow(orders)
        self._dispatch = Dispatch(self._manager, orders, self._clock)

    def set_pins(self, pins: Mapping[str, Iterable[str]]) -> None:
        """`pins` has each title's URLs."""
        ids = ((id_of(digest_of(url.encode())), title_id(title)) for title, urls in pins.items() for url in urls)
        self._manager.set_pins(np.fromiter(ids, FILE))
        self._is_quiet = False

    def count(self, hits: Sequence[tuple[Copy, int]]) -> None:
        if counted := [(file, count) for copy, count in hits if (file := self._file(copy))]:
            self._catch_up()
            files, repeats = zip(*counted, strict=True)
            self._manager.count(files, self._clock(), repeats=repeats)

    def decide(self, copy: Copy, relay_plan: bytes, pinned_at: bytes) -> bytes:
        self._catch_up()
        file = self._file(copy)
        return (self._dispatch.decide(file, relay_plan, pinned_at) if file else Decision("upward")).line()

    def admit(self, copy: Copy, size: int, offer: bytes, ttl: float, served_by: bytes) -> bool:
        self._catch_up()
        if (file := self._file(copy)) is None:
            return False
        is_kept = self._dispatch.admit(file, _in_blocks(size), offer, ttl, served_by)
        # While it gathers news, the requests that it has just told of count for nothing, and this file's may be one.
        if not is_kept and time.monotonic() < self._gathered_at:
            now = self._clock()
            is_kept = self._manager.adopt(file, _in_blocks(size), now, expires=now + ttl)
        self._remove_evicted()
        return is_kept

    def adopt(self, copy: Copy, size: int) -> bool:
        self._catch_up()
        file = self._file(copy)
        return file is not None and self._manager.adopt(file, _in_blocks(size), self._clock())

    def sync(self, now: float, gathering: float = 0.0) -> None:
        """Send its news. The peers' is taken in together, after `gathering` seconds."""
        self._discard_forgotten()
        # With no news of its own, a message only shows that it lives.
        if not self._is_quiet or time.monotonic() > self._announced_at + self._sync / 2:
            self.peers.announce(now)
            self._is_quiet = True
            self._announced_at = time.monotonic()
        self._gathered_at = time.monotonic() + gathering

    async def reconcile(self) -> None:
        """Forget the copies that the store lacks, and adopt its own into their pools, as far as there is room."""
        moves = self._moves
        believed = self._manager.contents()
        for start in range(0, len(believed), _COMPARED_AT_ONCE):
            some = believed[start : start + _COMPARED_AT_ONCE]
            self._manager.discard(some[self._store.index.find_all(some) == NONE])
            await asyncio.sleep(0)
        del believed
        async for records in self._keeper.records():
            self._adopt_all(records)
        self._moves -= moves
        self._resize()
        self._is_quiet = False

    async def keep_reconciled(self) -> None:
        while True:
            if self._moves:
                await self.reconcile()
            await asyncio.sleep(0.2)

    async def keep_syncing(self) -> None:
        """Sync at the same instants of the clock as all other managers."""
        while True:
            await asyncio.sleep(self._sync - self._clock() % self._sync)
            self.sync(self._clock(), gathering := min(self._sync / 4, _LONGEST_GATHERING))
            await asyncio.sleep(gathering)
            self.peers.hear()

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            self.save()

    def status(self) -> ManagerStatus:
        return ManagerStatus(
            peers=len(self.peers.known),
            peers_expected=len(self.peers.members.by_name),
            files=self._store.index.files,
            used=sum(self._manager.used.values()),
            messages=self.peers.messages_sent,
            message_bytes=self.peers.bytes_sent,
        )

    def save(self) -> None:
        save_manager(self._manager, self._keeper.folder / _STATE_FILE)

    def close(self) -> None:
        self._discard_forgotten()
        self._store.forgotten = None
        self.peers.members.transport.close()
        self.save()

    def _file(self, copy: Copy) -> File | None:
        """Return None if it is no tenant's."""
        pool = self._pool_of.get(copy.host)
        return None if pool is None else File(copy.id, title_id(copy.title), pool)

    def _catch_up(self) -> None:
        self._is_quiet = False
        self._discard_forgotten()
        if time.monotonic() >= self._gathered_at:
            self.peers.hear()

    def _discard_forgotten(self) -> None:
        """Tell the manager of the copies that the store has let go by itself, unless they have come back."""
        if forgotten := self._store.forgotten:
            self._store.forgotten = []
            self._manager.discard([each for each in forgotten if self._store.index.find(each) == NONE])
            self._is_quiet = False

    def _remove_evicted(self) -> None:
        for copy_id in self._manager.take_evicted().tolist():
            if (row := self._store.index.find(copy_id)) != NONE:
                self._store.evict(row)

    def _adopt_all(self, records: Records) -> None:
        self._discard_forgotten()
        store = self._store
        rows = store.index.find_all(ids_in(records))
        records = records[rows != NONE]
        rows = rows[rows != NONE]
        files = np.empty(len(records), FILE)
        files["url"] = ids_in(records)
        files["title"] = records["title"]
        sizes = records["blocks"] * float(BLOCK)
        shelves = store.index.shelves(rows)
        shelves_of: dict[str, list[int]] = {}
        for number, shelf in enumerate(store.shelves):
            if shelf.host in self._pool_of:
                shelves_of.setdefault(self._pool_of[shelf.host], []).append(number)
        for pool, own in shelves_of.items():
            chosen = np.isin(shelves, own)
            is_kept = self._manager.adopt_all(files[chosen], sizes[chosen], pool, self._clock())
            for row in rows[chosen][~is_kept].tolist():
                store.evict(row)

    def _resize(self) -> None:
        """Give each pool its space. None shrinks before the copies that have left it are found."""
        self._discard_forgotten()
        used = self._manager.used if self._moves else {}
        space = {pool: max(self._space.get(pool, 0), used.get(pool, 0)) for pool in self._space | used}
        self._manager.set_capacity(space, self._clock())
        self._remove_evicted()


def _in_blocks(size: int) -> float:
    return float(blocks_for(size) * BLOCK)


def _region_of(orders: Orders) -> Region:
    assert orders.cooperation is not None
    return Region(orders.cooperation.members, orders.cooperation.between, orders.cooperation.to_origin)
