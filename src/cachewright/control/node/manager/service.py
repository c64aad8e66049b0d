"""What nginx tells the manager and asks of it, line by line. The fields are in lua/cachewright/manager.lua."""

import asyncio
import math
import os
from collections.abc import Coroutine, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from cachewright.control.node.peering.envelope import RefusedError
from cachewright.control.node.storage.budget import SLACK, Budget
from cachewright.control.node.storage.copies import Copy, copy_of, digest_of
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.index import id_of
from cachewright.control.node.storage.keeper import Keeper
from cachewright.control.node.storage.store import HOT, Writer, hot_space
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import Orders, pools_by_host
from cachewright.control.protocol.questions import Holding
from cachewright.model.arrays import NONE

if TYPE_CHECKING:
    from cachewright.control.node.cooperation.cooperator import Cooperator

_RETRIES = (0.002, 0.01, 0.05, 0.25, 1.0, 5.0)  # nginx moves a file into place a moment after its fetch has ended.
_LONGEST_HEADER = 20_000
_TICK = 0.25
_HOT_SECONDS = 10
_NO_ROOM = -(2**53)
_BY_THE_PLAN = b"plan\t\t\trenewed\n"


class Holdings(NamedTuple):
    """What is in the reactive part."""

    bytes_by_host: dict[str, float]
    bytes_by_disk: dict[str, float]
    files_by_disk: dict[str, float]
    problem: str


class Stored(NamedTuple):
    """A file that nginx has stored."""

    copy: Copy
    disk: str
    offer: bytes  # `hot`; `renewed` if no decision was asked for; or else what the decision offered.
    length: int
    ttl: float
    served_by: bytes
    began: float


class Service:
    def __init__(self, keeper: Keeper, orders: Orders, disks: Sequence[Disk]) -> None:
        self.keeper = keeper
        self.store = keeper.store
        self.cooperator: Cooperator | None = None
        self.follow(orders)
        self.set_disks(disks, {})

    def follow(self, orders: Orders) -> None:
        self._keys = orders.naming.keys
        self._pool_named = {label_of(pool).encode(): pool for pool in (*orders.reactive, HOT)}
        self.keeper.set_keys(self._keys)
        self.store.set_pools(orders.reactive | {HOT: hot_space(orders.capacity)}, pools_by_host(orders.tenants))
        if self.cooperator is not None:
            self.cooperator.follow(orders)

    def set_disks(self, disks: Sequence[Disk], pinned: Mapping[str, float]) -> None:
        self._pinned = pinned
        self.keeper.set_disks(disks)
        self._fit_disks()

    def chores(self) -> list[Coroutine[Any, Any, None]]:
        auditing = self.keeper.keep_auditing(self.adopt)
        return [auditing, self.keeper.keep_saving(), self._keep_to_space(), self._keep_hot_part_fresh()]

    def holdings(self) -> Holdings:
        store = self.store
        by_host = {host: size for host, size in store.bytes_by_host().items() if host != HOT}
        by_disk = {name: float(store.disk_budgets[name].used) for name in store.disks}
        return Holdings(by_host, by_disk, store.files_by_disk(), self.keeper.problem)

    async def look_up(self, url: str) -> Holding:
        store = self.store
        rows = [row for row in await self.keeper.rows_of(url) if not store.is_lost(row)]
        disks = sorted({str(store.disks[store.shelf_of(row).disk].path) for row in rows})
        return Holding(files=len(rows), bytes=sum(map(store.index.size, rows)), disks=tuple(disks))

    def receive(self, message: bytes) -> None:
        if self.cooperator is None:
            raise RefusedError("This manager doesn't cooperate.")
        self.cooperator.peers.receive(message)

    def answer(self, lines: list[bytes]) -> bytes:
        """Take in the news, and then answer the questions in their order. An earlier release's news is passed over."""
        hits = list[tuple[bytes, int]]()
        writers = list[Writer]()
        misses = list[list[bytes]]()
        for line in lines:
            match line.split(b"\t"):
                case [b"hits", count, key]:
                    hits.append((key, int(count)))
                case [b"stored", disk, offer, length, ttl, served_by, began, key]:
                    told = offer, int(length), float(ttl or math.inf), served_by, float(began)
                    self._await_file(Stored(copy_of(key, self._keys), disk.decode(), *told), _RETRIES)
                case [b"gone", key]:
                    self._forget_if_lost(digest_of(key))
                case [b"room", process, pool, disk, writing]:
                    writers.append(Writer(int(process), self._pool_named.get(pool, "?"), disk.decode()))
                    self.store.set_writing(writers[-1], int(writing))
                case [b"miss", *fields]:
                    misses.append(fields)
        self._take_hits(hits)
        return b"".join([*map(self._room_for, writers), *(self._decide(*fields) for fields in misses)])

    def adopt(self, key: bytes, disk: str, size: int, began: float) -> None:
        """Take in a file that an audit has found, as far as there is room."""
        copy = copy_of(key, self._keys)
        row = self.store.index.find(copy.id)
        if disk not in self.store.disks or (row != NONE and self.store.shelf_of(row).disk == disk):
            return
        is_second = row != NONE and not self.store.is_lost(row)
        is_unwanted = is_second or self.keeper.is_purged_since(began, copy.url)
        if is_unwanted or (self.cooperator is not None and not self.cooperator.adopt(copy, size)):
            self.store.unlink(copy.digest, disk)
        else:
            self.store.add(copy, disk, size)

    def _take_hits(self, hits: list[tuple[bytes, int]]) -> None:
        """Mark the copies as used. A count is of this site's own viewers, so it may be 0."""
        index = self.store.index
        for key, _ in hits:
            if (row := index.find(id_of(digest_of(key)))) != NONE:
                index.touch(row)
        if self.cooperator is not None:
            self.cooperator.count([(copy_of(key, self._keys), count) for key, count in hits if count])

    def _decide(self, relay_plan: bytes, pinned_at: bytes, key: bytes) -> bytes:
        if self.cooperator is None:
            return _BY_THE_PLAN
        copy = copy_of(key, self._keys)
        self._forget_if_lost(copy.digest)
        return self.cooperator.decide(copy, relay_plan, pinned_at)

    def _forget_if_lost(self, digest: int) -> None:
        if (row := self.store.index.find(id_of(digest))) != NONE and self.store.is_lost(row):
            self.store.forget(row)

    def _await_file(self, stored: Stored, retries: tuple[float, ...]) -> None:
        """Take a file in once it is in place. Were it evicted before that, it would stay for good."""
        try:
            size = os.stat(self.store.path(stored.copy.digest, stored.disk)).st_size  # noqa: PTH116
        except (KeyError, OSError):
            if retries:
                asyncio.get_running_loop().call_later(retries[0], self._await_file, stored, retries[1:])
            return
        # What is there may still be the copy that it replaces.
        self._take_in(stored, min(max(size, stored.length), stored.length + _LONGEST_HEADER))

    def _take_in(self, stored: Stored, size: int) -> None:
        copy = stored.copy
        is_hot = stored.offer == b"hot"
        if self.keeper.is_purged_since(stored.began, copy.url):
            is_kept = False
        elif self.cooperator is None or is_hot:
            is_kept = True
        else:
            is_kept = self.cooperator.admit(copy, size, stored.offer, stored.ttl, stored.served_by)
        if is_kept:
            self.store.add(copy, stored.disk, size, is_hot=is_hot)
            return
        if (row := self.store.index.find(copy.id)) != NONE:
            self.store.remove(row)
        self._remove_unwanted(stored, _RETRIES if stored.offer == b"renewed" else ())

    def _remove_unwanted(self, stored: Stored, retries: tuple[float, ...]) -> None:
        if self.store.index.find(stored.copy.id) == NONE:
            self.store.unlink(stored.copy.digest, stored.disk)
            if retries:
                asyncio.get_running_loop().call_later(retries[0], self._remove_unwanted, stored, retries[1:])

    def _room_for(self, writer: Writer) -> bytes:
        """Make room for what is being written, and say how much more fits in its pool and on its disk."""
        store = self.store
        pool = store.pool(writer.pool)
        disk = store.disk_budgets[writer.disk]
        # A cooperating manager evicts once it has admitted a file, which it may not.
        is_deferred = self.cooperator is not None and writer.pool != HOT
        store.make_room(pool, 0 if is_deferred else pool.writing)
        store.make_room(disk, disk.writing)
        may_store = self.keeper.may_store and writer.disk in store.disks
        return b"%d\t%d\n" % (pool.free, disk.free if may_store else _NO_ROOM)

    def _fit_disks(self) -> None:
        for disk in self.store.disks.values():
            self.store.fit_disk(disk, self._pinned.get(disk.name, 0))

    async def _keep_to_space(self) -> None:
        """Evict for a change of space, and for files that take long to come and would else keep others out."""
        store = self.store
        while True:
            if any(_has_ended(writer.process) for writer in store.forget_silent_writers()):
                self.keeper.ask_for_audit()  # It may have left files that it never told of.
            self._fit_disks()
            slow = store.written_for(_TICK)
            wanted: list[tuple[Budget, float]] = [(store.disk_budgets[name], 0) for name in store.disks]
            wanted += [(pool, max(slow[name or ""] - pool.space * SLACK / 2, 0)) for name, pool in store.pools.items()]
            has_room = [store.make_room(budget, for_writing) for budget, for_writing in wanted]
            await asyncio.sleep(_TICK if all(has_room) else 0)

    async def _keep_hot_part_fresh(self) -> None:
        while True:
            stamp = self.store.index.clock
            await asyncio.sleep(_HOT_SECONDS)
            self.store.evict_unused_since(HOT, stamp)


def _has_ended(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError:
        return True
    return False
