"""The reactive copies of a server: what each takes of its pool and its disk, and removing them."""

import math
import os
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from cachewright.control.node.storage.budget import Budget
from cachewright.control.node.storage.catalogue import Changes, Entry, Shelf
from cachewright.control.node.storage.copies import Copy
from cachewright.control.node.storage.disks import FEWEST_INODES, Disk
from cachewright.control.node.storage.index import BLOCK, Index, blocks_for, id_of
from cachewright.model.arrays import NONE

# The pool, and the stand-in host, of what is here only while it is asked for: another server's file, a viewer's own
# range, or the file of a host that has no space.
HOT = "(hot)"
_HOT_SHARE, _LEAST_HOT_SPACE = 0.01, 16 << 20
_EVICTIONS_AT_ONCE = 1000
_WRITING_SECONDS = 3  # A worker that says nothing for this long has died, or is leaving after a reload.
_SPARE_INODES_SHARE, _MOST_SPARE_INODES = 0.05, 10_000


def hot_space(capacity: float) -> int:
    return max(int(capacity * _HOT_SHARE), _LEAST_HOT_SPACE)


class Writer(NamedTuple):
    """One of nginx's workers, as far as it writes files of one pool to one disk."""

    process: int
    pool: str
    disk: str


class _Writing(NamedTuple):
    size: int
    since: float  # It has had a file under way all this time.
    said_at: float


class Store:
    """It evicts the least recently used copies from a pool or a disk that is over its space."""

    def __init__(self, index: Index, shelves: Sequence[Shelf], levels: int) -> None:
        self.index = index
        self.shelves = list(shelves)
        self.changes: Changes = {}  # Still to be saved.
        self.forgotten: list[int] | None = None  # The ids that have left, while someone collects them.
        self.disks: dict[str, Disk] = {}
        self.pool_of: dict[str, str] = {}  # By host.
        self.pools: dict[str | None, Budget] = {}  # None is for the hosts that are no tenant's, and has no space.
        self.disk_budgets = defaultdict[str, Budget](Budget)
        self.refusals = Counter[str]()  # By disk: the files that couldn't be removed.
        self._levels = levels
        self._folders: dict[str, str] = {}
        self._shelf_numbers = {shelf: number for number, shelf in enumerate(shelves)}
        self._budgets_of: list[tuple[Budget, Budget]] = []  # By shelf.
        self._writing: dict[Writer, _Writing] = {}
        index.ensure_shelves(len(shelves))
        for number, shelf in enumerate(shelves):
            self.disk_budgets[shelf.disk].add_shelf(number, index.shelf_bytes[number])

    def set_pools(self, space: Mapping[str, float], pool_of: Mapping[str, str]) -> None:
        self.pool_of = dict(pool_of) | {HOT: HOT}
        self.pools = {None: Budget(), **{pool: Budget(own) for pool, own in space.items()}}
        self._budgets_of = []
        for number, shelf in enumerate(self.shelves):
            self._join_pool(number, shelf)
        for writer, writing in self._writing.items():
            self.pool(writer.pool).writing += writing.size

    def set_disks(self, disks: Iterable[Disk]) -> None:
        self.disks = {disk.name: disk for disk in disks if disk.is_usable}
        self._folders = {name: str(disk.reactive) for name, disk in self.disks.items()}

    def pool(self, name: str | None) -> Budget:
        return self.pools.get(name) or self.pools[None]

    def set_writing(self, writer: Writer, size: int) -> None:
        now = time.monotonic()
        before = self._writing.pop(writer, None) or _Writing(0, now, now)
        self.pool(writer.pool).writing += size - before.size
        self.disk_budgets[writer.disk].writing += size - before.size
        if size:
            self._writing[writer] = _Writing(size, before.since, now)

    def written_for(self, seconds: float) -> Counter[str]:
        """Return by pool the bytes of the writers that have been busy for this long."""
        sizes = Counter[str]()
        for writer, writing in self._writing.items():
            if time.monotonic() > writing.since + seconds:
                sizes[writer.pool] += writing.size
        return sizes

    def forget_silent_writers(self) -> list[Writer]:
        """Forget those that have stopped telling of their files, and return them."""
        since = time.monotonic() - _WRITING_SECONDS
        silent = [writer for writer, writing in self._writing.items() if writing.said_at < since]
        for writer in silent:
            self.set_writing(writer, 0)
        return silent

    def path(self, digest: int, disk: str) -> str:
        """Return a file's path as text: a Path would take longer to make than the file to remove."""
        name = f"{digest:032x}"
        return f"{self._folders[disk]}/{name[-self._levels :]}/{name}"

    def shelf_of(self, row: int) -> Shelf:
        return self.shelves[self.index.shelf(row)]

    def add(self, copy: Copy, disk: str, size: int, *, is_hot: bool = False) -> None:
        """Take in a file that is on a disk, as the most recently used. A copy of it on another disk goes."""
        if (row := self.index.find(copy.id)) != NONE:
            if self.shelf_of(row).disk != disk:
                self._unlink(row)
            self._take_out(row)
        shelf = self._shelf_number(Shelf(HOT if is_hot else copy.host, disk))
        blocks = blocks_for(size)
        self.index.add(copy.digest, shelf, blocks)
        self.changes[copy.id] = Entry(copy, shelf, blocks)
        for budget in self._budgets_of[shelf]:
            budget.used += blocks * BLOCK

    def remove(self, row: int) -> bool:
        """Remove a copy and its file. Returns whether the file was there."""
        was_there = self._unlink(row)
        self.forget(row)
        return was_there

    def evict(self, row: int) -> None:
        """Remove a copy at the word of whoever collects `forgotten`, and so needn't be told."""
        self._unlink(row)
        self._take_out(row)

    def unlink(self, digest: int, disk: str) -> bool:
        """Remove a file, and return whether it was there. A disk that won't let it go is noted in `refusals`."""
        try:
            os.unlink(self.path(digest, disk))  # noqa: PTH108
        except (KeyError, FileNotFoundError, NotADirectoryError):
            return False
        except OSError:
            self.refusals[disk] += 1
            return False
        return True

    def forget(self, row: int) -> None:
        if self.forgotten is not None:
            self.forgotten.append(id_of(self.index.digest(row)))
        self._take_out(row)

    def is_lost(self, row: int) -> bool:
        """Tell whether a copy's file is gone, or its disk."""
        disk = self.shelf_of(row).disk
        return disk not in self.disks or not os.access(self.path(self.index.digest(row), disk), os.F_OK)

    def make_room(self, budget: Budget, for_writing: float) -> bool:
        """Evict until that many bytes of new files fit. Returns False if it has stopped short, to let others work."""
        for _ in range(_EVICTIONS_AT_ONCE):
            if not budget.used or budget.used + for_writing <= budget.space:
                return True
            self.remove(budget.least_recently_used(self.index))
        return False

    def evict_unused_since(self, pool: str, stamp: int) -> None:
        budget = self.pools[pool]
        while budget.used and self.index.stamp(row := budget.least_recently_used(self.index)) < stamp:
            self.remove(row)

    def fit_disk(self, disk: Disk, pinned: float) -> None:
        """Set a disk's space: its size less its pins, or less if other files leave no more of its file system."""
        budget = self.disk_budgets[disk.name]
        budget.space = max(disk.size - pinned, 0)
        with suppress(OSError):
            found = os.statvfs(disk.path)
            available = found.f_bavail * found.f_frsize
            if available >= disk.spare / 2:  # What has filled it past that would take what was evicted, too.
                budget.space = min(budget.space, max(budget.used + available - disk.spare, 0))
            if found.f_files:
                budget.space = min(budget.space, self._space_by_inodes(disk, found))

    def bytes_by_host(self) -> dict[str, float]:
        return self._totals(self.index.shelf_bytes, "host")

    def files_by_disk(self) -> dict[str, float]:
        return self._totals(self.index.shelf_files, "disk")

    def _space_by_inodes(self, disk: Disk, found: os.statvfs_result) -> float:
        """Small files can use up a file system's inodes before its bytes. Other people's aren't made up for."""
        spare = 2 * FEWEST_INODES + min(_SPARE_INODES_SHARE * found.f_files, _MOST_SPARE_INODES)
        if found.f_favail >= spare:
            return math.inf
        files = self.files_by_disk().get(disk.name, 0)
        if files < (found.f_files - found.f_ffree) / 4:
            return math.inf
        return self.disk_budgets[disk.name].used * max(1 - (spare - found.f_favail) / files, 0)

    def _totals(self, by_shelf: list[int], field: str) -> dict[str, float]:
        totals = Counter[str]()
        for shelf, amount in zip(self.shelves, by_shelf, strict=True):
            if amount and shelf.disk in self.disks:
                totals[getattr(shelf, field)] += amount
        return dict(totals)

    def _shelf_number(self, shelf: Shelf) -> int:
        if (number := self._shelf_numbers.get(shelf)) is None:
            number = self._shelf_numbers[shelf] = len(self.shelves)
            self.shelves.append(shelf)
            self.index.ensure_shelves(len(self.shelves))
            self.disk_budgets[shelf.disk].add_shelf(number, 0)
            self._join_pool(number, shelf)
        return number

    def _join_pool(self, number: int, shelf: Shelf) -> None:
        pool = self.pool(self.pool_of.get(shelf.host))
        pool.add_shelf(number, self.index.shelf_bytes[number])
        self._budgets_of.append((pool, self.disk_budgets[shelf.disk]))

    def _take_out(self, row: int) -> None:
        for budget in self._budgets_of[self.index.shelf(row)]:
            budget.used -= self.index.size(row)
        self.changes[id_of(self.index.digest(row))] = None
        self.index.remove(row)

    def _unlink(self, row: int) -> bool:
        return self.unlink(self.index.digest(row), self.shelf_of(row).disk)
