"""Rows for ids, which may be hashes. The row of a forgotten id is used again."""

from typing import NamedTuple

import numpy as np

from cachewright.cooperation.holdings import enlarged
from cachewright.cooperation.index import Index, delete, empty_index, look_up, put
from cachewright.model.arrays import NONE, Ints
from cachewright.model.compiled import inner_kernel, kernel


class Numbering(NamedTuple):
    ids: Ints  # Of each row; NONE where it is free.
    by_id: Index
    free: Ints  # A stack of rows.
    spare: Ints  # Its height.

    @classmethod
    def empty(cls) -> "Numbering":
        none = np.zeros(0, dtype=np.int64)
        return cls(none, empty_index(0), none, np.zeros(1, dtype=np.int64))

    @property
    def used(self) -> int:
        return len(self.ids) - int(self.spare[0])

    def grown(self) -> "Numbering":
        """Return it with more rows, once none is free."""
        old, length = len(self.ids), len(self.ids) * 5 // 4 + 256
        ids, free = enlarged(self.ids, length), np.arange(length)[::-1].copy()
        ids[old:] = NONE
        grown = Numbering(ids, empty_index(length), free, np.array([length - old]))
        _index_all(grown)
        return grown


@inner_kernel
def number_each(numbering: Numbering, ids: Ints, rows: Ints, done: int) -> int:
    """Put each id's row in `rows`; a new id takes a free one. Returns how many are done, which is less if none is."""
    for place in range(done, len(ids)):
        rows[place] = look_up(numbering.by_id, ids[place])
        if rows[place] == NONE:
            if not numbering.spare[0]:
                return place
            numbering.spare[0] -= 1
            rows[place] = numbering.free[numbering.spare[0]]
            numbering.ids[rows[place]] = ids[place]
            put(numbering.by_id, ids[place], rows[place])
    return len(ids)


@kernel
def known_rows(numbering: Numbering, ids: Ints) -> Ints:
    """Return the rows of those ids that have one."""
    rows, count = np.empty(len(ids), dtype=np.int64), 0
    for each in ids:
        rows[count] = look_up(numbering.by_id, each)
        count += rows[count] != NONE
    return rows[:count]


@inner_kernel
def release_each(numbering: Numbering, rows: Ints) -> None:
    for row in rows:
        delete(numbering.by_id, numbering.ids[row])
        numbering.ids[row], numbering.free[numbering.spare[0]] = NONE, row
        numbering.spare[0] += 1


@inner_kernel
def _index_all(numbering: Numbering) -> None:
    for row, each in enumerate(numbering.ids):
        if each != NONE:
            put(numbering.by_id, each, row)
