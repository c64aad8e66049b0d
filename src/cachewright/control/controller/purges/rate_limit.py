"""How many purges a tenant may send."""

import math
from collections import defaultdict, deque

from cachewright.errors import CachewrightError

PURGES_A_MINUTE = 1000
_WINDOW = 60.0


class TooManyPurgesError(CachewrightError):
    def __init__(self, tenant: str, retry_after: int) -> None:
        super().__init__(
            f"{tenant} has sent {PURGES_A_MINUTE:,} purges in a minute. Wait {retry_after} s, or purge a prefix."
        )
        self.retry_after = retry_after


class RateLimit:
    """A sliding window for each tenant."""

    def __init__(self) -> None:
        self._accepted = defaultdict[str, deque[float]](lambda: deque(maxlen=PURGES_A_MINUTE))

    def check(self, tenant: str, now: float) -> None:
        accepted = self._accepted[tenant]
        if len(accepted) == PURGES_A_MINUTE and (wait := accepted[0] + _WINDOW - now) > 0:
            raise TooManyPurgesError(tenant, math.ceil(wait))

    def count(self, tenant: str, now: float) -> None:
        self._accepted[tenant].append(now)
