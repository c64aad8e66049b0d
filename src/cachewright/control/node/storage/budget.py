"""The space of a pool or of a disk, and which of its copies is to go next."""

import heapq
from dataclasses import dataclass, field

from cachewright.control.node.storage.index import Index
from cachewright.model.arrays import NONE

SLACK = 0.02  # The share by which nginx may overdraw a budget, until room has been made.


@dataclass(eq=False)
class Budget:
    space: float = 0
    used: int = 0
    writing: int = 0  # The bytes of the files that nginx is writing.
    # A heap of its shelves, each with a stamp that is no later than that of its oldest copy.
    _shelves: list[tuple[int, int]] = field(default_factory=list)
    _clock: int = 0

    @property
    def free(self) -> float:
        return self.space - self.used - self.writing

    def add_shelf(self, shelf: int, used: int) -> None:
        heapq.heappush(self._shelves, (0, shelf))
        self.used += used

    def least_recently_used(self, index: Index) -> int:
        """Return a row of the index. It must have a copy."""
        if index.clock < self._clock:  # The stamps have been scaled down.
            self._shelves = sorted((0, shelf) for _, shelf in self._shelves)
        self._clock = index.clock
        while True:
            noted, shelf = self._shelves[0]
            row = index.oldest(shelf)
            stamp = index.clock if row == NONE else index.stamp(row)
            if stamp <= noted and row != NONE:
                return row
            heapq.heapreplace(self._shelves, (stamp, shelf))
