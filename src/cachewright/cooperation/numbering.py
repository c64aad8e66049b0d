"""Rows for ids, which may be hashes. The row of a forgotten id is used again.

It is a hash table whose slots hold only rows, so an id takes its own 8 bytes and 5 to 7 more.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.growth import enlarged, release
from cachewright.cooperation.index import scattered
from cachewright.model.arrays import NONE, Ints
from cachewright.model.compiled import inlined, inner_kernel, kernel, prefetch

# `end` is the first row that has never been used, and `free` the first of a chain of forgotten ones, or NONE.
_TALLY = np.dtype([("used", "i8"), ("end", "i8"), ("free", "i8")])
_FULLEST = 0.75  # Of the slots.
_EMPTIEST = 0.55
_LEAST_ROOM = 256
AHEAD = 16  # How many ids before its turn a slot is prefetched.


class Numbering(NamedTuple):
    ids: Ints  # Of each row. A forgotten row has −2 − the next in the chain, which is negative.
    slots: NDArray[np.int32]  # A row + 1, or 0.
    tally: NDArray[Any]

    @classmethod
    def of(cls, ids: Ints) -> "Numbering":
        """Number ids by their places, with room for as many again. Negative ones are gaps. The array is spent."""
        tally = np.array([(np.count_nonzero(ids >= 0), len(ids), NONE)], dtype=_TALLY)
        numbering = cls(enlarged(ids, 2 * len(ids) + _LEAST_ROOM), np.zeros(0, dtype=np.int32), tally)
        _chain_gaps(numbering)
        return numbering.grown()

    @property
    def used(self) -> int:
        return int(self.tally["used"][0])

    @property
    def end(self) -> int:
        return int(self.tally["end"][0])

    def grown(self, more: int = 1) -> "Numbering":
        """Return it with room for more ids. The old one is spent."""
        grown = self
        needed = self.used + more
        if needed > len(self.ids):
            grown = grown._replace(ids=enlarged(self.ids, 2 * needed))
        if needed > _FULLEST * len(self.slots):
            release(self.slots)
            grown = grown._replace(slots=np.zeros(int(needed / _EMPTIEST) + _LEAST_ROOM, dtype=np.int32))
            _fill_slots(grown)
        return grown


@inlined
def first_slot(numbering: Numbering, key: int) -> int:
    return scattered(key) * len(numbering.slots) >> 32


@inlined
def _next_slot(numbering: Numbering, slot: int) -> int:
    return slot + 1 if slot + 1 < len(numbering.slots) else 0


@inlined
def _slot(numbering: Numbering, key: int) -> int:
    """Return where an id's row is, or would go."""
    slot = first_slot(numbering, key)
    while numbering.slots[slot] and numbering.ids[numbering.slots[slot] - 1] != key:
        slot = _next_slot(numbering, slot)
    return slot


@inlined
def row_of(numbering: Numbering, key: int) -> int:
    """Return an id's row, or NONE."""
    row: int = numbering.slots[_slot(numbering, key)] - 1
    return row


@inlined
def has_spare(numbering: Numbering) -> bool:
    needed = numbering.tally[0]["used"] + 1
    return bool(needed <= len(numbering.ids) and needed <= _FULLEST * len(numbering.slots))


@inlined
def number(numbering: Numbering, key: int) -> int:
    """Return an id's row. A new id takes a spare one, which there must be."""
    slot = _slot(numbering, key)
    row: int = numbering.slots[slot] - 1
    if row == NONE:
        tally = numbering.tally[0]
        row = tally["free"]
        if row == NONE:
            row = tally["end"]
            tally["end"] += 1
        else:
            tally["free"] = -2 - numbering.ids[row]
        tally["used"] += 1
        numbering.ids[row] = key
        numbering.slots[slot] = row + 1
    return row


@kernel
def known_rows(numbering: Numbering, ids: Ints) -> Ints:
    """Return the rows of those ids that have one."""
    rows = np.empty(len(ids), dtype=np.int64)
    count = 0
    for place in range(len(ids)):
        prefetch(numbering.slots, first_slot(numbering, ids[min(place + AHEAD, len(ids) - 1)]))
        rows[count] = row_of(numbering, ids[place])
        count += rows[count] != NONE
    return rows[:count]


@inner_kernel
def forget_each(numbering: Numbering, rows: Ints) -> None:
    for place in range(len(rows)):
        prefetch(numbering.slots, first_slot(numbering, numbering.ids[rows[min(place + AHEAD, len(rows) - 1)]]))
        _empty_slot(numbering, _slot(numbering, numbering.ids[rows[place]]))
        _chain(numbering, rows[place])
    numbering.tally[0]["used"] -= len(rows)


@inlined
def _empty_slot(numbering: Numbering, hole: int) -> None:
    """Empty a slot. Later entries move back into the hole, so that no search ends there too early."""
    slots = numbering.slots
    slot = _next_slot(numbering, hole)
    while slots[slot]:
        first = first_slot(numbering, numbering.ids[slots[slot] - 1])
        stays = hole < first <= slot if hole < slot else first > hole or first <= slot
        if not stays:
            slots[hole] = slots[slot]
            hole = slot
        slot = _next_slot(numbering, slot)
    slots[hole] = 0


@inlined
def _chain(numbering: Numbering, row: int) -> None:
    numbering.ids[row] = -2 - numbering.tally[0]["free"]
    numbering.tally[0]["free"] = row


@inner_kernel
def _chain_gaps(numbering: Numbering) -> None:
    for row in range(numbering.tally[0]["end"]):
        if numbering.ids[row] < 0:
            _chain(numbering, row)


@inner_kernel
def _fill_slots(numbering: Numbering) -> None:
    end = numbering.tally[0]["end"]
    for row in range(end):
        prefetch(numbering.slots, first_slot(numbering, numbering.ids[min(row + AHEAD, end - 1)]))
        if numbering.ids[row] >= 0:
            slot = first_slot(numbering, numbering.ids[row])
            while numbering.slots[slot]:
                slot = _next_slot(numbering, slot)
            numbering.slots[slot] = row + 1
