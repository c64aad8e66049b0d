"""The index of the reactive copies: about 43 bytes for each, in arrays.

A copy has a row, which a hash table finds by its id. It lies on a shelf, which stands for one host on one disk and
keeps its copies in their order of use.
"""

from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachewright.model.arrays import NONE, Ints

BLOCK = 4096
# A copy as it is saved. `high` and `low` are the halves of its key's MD5, and `stamp` is when it was stored.
RECORD = np.dtype(
    [("high", "<u8"), ("low", "<u8"), ("title", "<i8"), ("blocks", "<u4"), ("shelf", "<i4"), ("stamp", "<u4")]
)
Records = NDArray[Any]

_LOW_HALF = 2**64 - 1
_LAST_STAMP = 2**32 - 1
_ROWS_PER_BUCKET = 2
_ROWS_AT_ONCE = 1 << 20


def id_of(digest: int) -> int:
    """Return the 63 bits of an MD5 by which the index, and the managers, know a copy."""
    return digest >> 65


def blocks_for(size: int) -> int:
    return -(-size // BLOCK)


def ids_in(records: Records) -> Ints:
    return np.asarray(records["high"] >> 1, dtype=np.int64)


class Index:
    """The columns are `array`s, which grow in place and are quick to read one value from."""

    def __init__(self, saved: Iterable[Records] = ()) -> None:
        self._high = array("Q")
        self._low = array("Q")
        self._blocks = array("I")
        self._stamp = array("I")  # Of its last use.
        self._shelf = array("i")  # NONE in a row that is no copy's.
        for records in saved:
            for name in ("high", "low", "blocks", "stamp", "shelf"):
                getattr(self, f"_{name}").frombytes(records[name].tobytes())
        self.files = len(self._shelf)
        self.clock = int(_view(self._stamp).max(initial=0)) + 1  # The next stamp.
        self._older = array("i", [NONE]) * self.files
        self._newer = array("i", [NONE]) * self.files
        self._next = array("i", [NONE]) * self.files  # In its bucket, or among the free rows.
        self._free = NONE
        self._ends: list[int] = []  # Of each shelf: the row that joins its newest copy to its oldest.
        self.shelf_bytes: list[int] = []
        self.shelf_files: list[int] = []
        self._fill_shelves()
        self._fill_buckets()

    @property
    def rows(self) -> int:
        return len(self._shelf)

    def find(self, copy_id: int) -> int:
        """Return a copy's row, or NONE."""
        row = self._buckets[copy_id & self._mask]
        while row != NONE and self._high[row] >> 1 != copy_id:
            row = self._next[row]
        return row

    def find_all(self, ids: Ints) -> Ints:
        rows: Ints = _view(self._buckets)[ids & self._mask].astype(np.int64)
        searching = np.flatnonzero(rows != NONE)
        while len(searching):
            is_other = _view(self._high)[rows[searching]] >> 1 != ids[searching].astype(np.uint64)
            searching = searching[is_other]
            rows[searching] = _view(self._next)[rows[searching]]
            searching = searching[rows[searching] != NONE]
        return rows

    def digest(self, row: int) -> int:
        return self._high[row] << 64 | self._low[row]

    def size(self, row: int) -> int:
        return self._blocks[row] * BLOCK

    def shelf(self, row: int) -> int:
        return self._shelf[row]

    def shelves(self, rows: Ints | slice) -> NDArray[np.int32]:
        return np.array(_view(self._shelf)[rows])

    def stamp(self, row: int) -> int:
        return self._stamp[row]

    def oldest(self, shelf: int) -> int:
        """Return the row of the shelf's least recently used copy, or NONE."""
        return self._newer[self._ends[shelf]] if self.shelf_files[shelf] else NONE

    def ensure_shelves(self, count: int) -> None:
        while len(self._ends) < count:
            end = self._new_row()
            self._older[end] = self._newer[end] = end
            self._ends.append(end)
            self.shelf_bytes.append(0)
            self.shelf_files.append(0)

    def add(self, digest: int, shelf: int, blocks: int) -> None:
        """Add a copy that isn't in the index, as the most recently used."""
        if self.files >= _ROWS_PER_BUCKET * len(self._buckets):
            self._fill_buckets()
        row = self._new_row()
        self._high[row] = digest >> 64
        self._low[row] = digest & _LOW_HALF
        self._blocks[row] = blocks
        self._shelf[row] = shelf
        bucket = id_of(digest) & self._mask
        self._next[row] = self._buckets[bucket]
        self._buckets[bucket] = row
        self._put_on_shelf(row)
        self._count(row, +1)

    def touch(self, row: int) -> None:
        self._take_off_shelf(row)
        self._put_on_shelf(row)

    def remove(self, row: int) -> None:
        self._take_off_shelf(row)
        self._take_out_of_bucket(row)
        self._count(row, -1)
        self._shelf[row] = NONE
        self._next[row] = self._free
        self._free = row

    def _count(self, row: int, change: int) -> None:
        self.files += change
        self.shelf_files[self._shelf[row]] += change
        self.shelf_bytes[self._shelf[row]] += change * self.size(row)

    def _new_row(self) -> int:
        if (row := self._free) != NONE:
            self._free = self._next[row]
            return row
        for column in (self._high, self._low, self._blocks, self._stamp, self._older, self._newer, self._next):
            column.append(0)
        self._shelf.append(NONE)
        return len(self._shelf) - 1

    def _put_on_shelf(self, row: int) -> None:
        if self.clock == _LAST_STAMP:
            _view(self._stamp)[:] >>= 1
            self.clock = (self.clock >> 1) + 1
        self._stamp[row] = self.clock
        self.clock += 1
        end = self._ends[self._shelf[row]]
        newest = self._older[end]
        self._older[row] = newest
        self._newer[row] = end
        self._newer[newest] = self._older[end] = row

    def _take_off_shelf(self, row: int) -> None:
        self._newer[self._older[row]] = self._newer[row]
        self._older[self._newer[row]] = self._older[row]

    def _take_out_of_bucket(self, row: int) -> None:
        bucket = self._high[row] >> 1 & self._mask
        before = self._buckets[bucket]
        if before == row:
            self._buckets[bucket] = self._next[row]
            return
        while self._next[before] != row:
            before = self._next[before]
        self._next[before] = self._next[row]

    def _fill_shelves(self) -> None:
        """Put the saved copies on their shelves, by their stamps."""
        counts = np.bincount(_view(self._shelf))
        order = np.argsort(_view(self._shelf).astype(np.int64) << 32 | _view(self._stamp))
        self.ensure_shelves(len(counts))
        for shelf, rows in zip(range(len(counts)), np.split(order, np.cumsum(counts)), strict=False):
            ring = np.append(rows.astype(np.int32), np.int32(self._ends[shelf]))
            _view(self._newer)[ring] = np.roll(ring, -1)
            _view(self._older)[ring] = np.roll(ring, 1)
            self.shelf_files[shelf] = len(rows)
            self.shelf_bytes[shelf] = int(_view(self._blocks)[rows].sum(dtype=np.int64)) * BLOCK

    def _fill_buckets(self) -> None:
        self._mask = (1 << (self.files // _ROWS_PER_BUCKET + 1024).bit_length()) - 1
        self._buckets = array("i", [NONE]) * (self._mask + 1)
        buckets = _view(self._buckets)
        for start in range(0, self.rows, _ROWS_AT_ONCE):
            rows = start + np.flatnonzero(_view(self._shelf)[start : start + _ROWS_AT_ONCE] != NONE)
            while len(rows):  # Of the rows for one bucket, each pass puts one in.
                bucket = _view(self._high)[rows] >> 1 & self._mask
                _view(self._next)[rows] = buckets[bucket]
                buckets[bucket] = rows
                rows = rows[buckets[bucket] != rows]


def _view(column: "array[int]") -> NDArray[Any]:
    """Return a column as NumPy sees it. The column can't grow while that is kept."""
    return np.frombuffer(column, dtype=column.typecode)
