"""Waiting for a cache to evict. It does so a moment late, which in compressed time would make it larger than it is."""

import time
from collections.abc import Callable

import numpy as np

_TOLERATED = 0.05  # Of the reactive space. Past it, the lab waits.
_LONGEST_WAIT = 1.0


class Pacer:
    def __init__(self, look: Callable[[int], tuple[float, float]], longest_wait: float = _LONGEST_WAIT) -> None:
        """`look` gives the bytes by which a cache is over its reactive space, and that space."""
        self._look, self._longest_wait = look, longest_wait
        self._samples = [(0.0, 0.0)]

    def wait_for(self, node: int) -> None:
        over, space = self._look(node)
        self._samples.append((over, space))
        deadline = time.monotonic() + self._longest_wait
        while over > _TOLERATED * space and time.monotonic() < deadline:
            time.sleep(0.002)
            over, space = self._look(node)

    def overshoot(self) -> tuple[float, float]:
        """The mean and the worst, as shares of the space."""
        over, space = np.array(self._samples).T
        return float(over.sum() / (space.sum() or 1)), float((over[space > 0] / space[space > 0]).max(initial=0))
