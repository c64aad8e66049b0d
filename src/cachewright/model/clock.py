"""Lengths of time, and the part of each day in which caches may be filled."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cachewright.model.arrays import Floats

HOUR, DAY, WEEK = 3600.0, 86_400.0, 604_800.0


class Window(NamedTuple):
    """Opens at the same time each day, in UTC."""

    opens: float = 0.0  # Seconds after midnight.
    length: float = DAY

    def open_seconds(self, time: ArrayLike) -> Floats:
        """A clock that runs only while the window is open."""
        days, rest = np.divmod(np.asarray(time, dtype=np.float64) - self.opens, DAY)
        seconds: Floats = days * self.length + np.minimum(rest, self.length)
        return seconds

    def time_at(self, open_seconds: Floats, *, closing: bool = False) -> Floats:
        """The inverse. A reading between two windows is the next one's opening, or else the last one's `closing`."""
        days = np.ceil(open_seconds / self.length) - 1 if closing else np.floor(open_seconds / self.length)
        time: Floats = self.opens + days * DAY + (open_seconds - days * self.length)
        return time
