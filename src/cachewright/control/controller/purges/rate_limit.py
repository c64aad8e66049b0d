"""How many purges a tenant may send."""

import math
from collections import defaultdict, deque

from cachewright.errors import CachewrightError

PURGES_A_MINUTE = 1000
_WINDOW = 60.0


class TooManyError(CachewrightError):
    def __init__(self, message: str, retry_after: int) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class RateLimit:
    """A sliding window for each tenant."""

    def __init__(self) -> None:
        self._accepted = defaultdict[str, deque[float]](lambda: deque(maxlen=PURGES_A_MINUTE))

    def check(self, tenant: str, now: float, purges: int = 1) -> None:
        accepted = self._accepted[tenant]
        must_have_left = min(len(accepted) + purges - PURGES_A_MINUTE, len(accepted))
        if must_have_left > 0 and (wait := math.ceil(accepted[must_have_left - 1] + _WINDOW - now)) > 0:
            message = f"{tenant} has sent {PURGES_A_MINUTE:,} purges in a minute. Wait {wait} s, or purge a prefix."
            raise TooManyError(message, wait)

    def count(self, tenant: str, now: float, purges: int = 1) -> None:
        self._accepted[tenant].extend([now] * purges)
