"""How often an agent does things."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from cachewright.model.clock import DAY


class Throttle:
    """Keeps all that load through it to one rate together."""

    def __init__(self) -> None:
        self._free_at = 0.0

    def take(self, count: int, rate: float | None) -> None:
        """Sleep for as long as these bytes take."""
        if rate:
            self._free_at = max(self._free_at, time.monotonic() - 0.1) + count / rate
            time.sleep(max(0.0, self._free_at - time.monotonic()))


@dataclass(frozen=True)
class Pace:
    poll: float = 5.0  # Seconds between rounds.
    clock: Callable[[], float] = time.time

    def is_open(self, window: tuple[float, float] | None) -> bool:
        """Tell whether the fill window is."""
        return window is None or (self.clock() - window[0]) % DAY < window[1]

    @property
    def rest(self) -> float:
        """The least time between two rounds for an alert, since each may be a reload of nginx."""
        return min(self.poll, 0.5)

    @property
    def grace(self) -> float:
        """For peers to hear that a pin is going."""
        return 3 * self.poll

    @property
    def filling(self) -> float:
        """The longest that new pins are loaded for before nginx is told of them."""
        return 6 * self.poll or float("inf")

    @property
    def retry(self) -> float:
        """After a fill's first failure, or nginx's refusal of a configuration."""
        return 12 * max(self.poll, 0.1)

    @property
    def upkeep(self) -> float:
        """Between looks at the disks and the logs."""
        return min(max(self.poll, 0.5), 1)

    @property
    def audit(self) -> float:
        return 120 * max(self.poll, 1)
