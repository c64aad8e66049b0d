"""How each host's origin has answered lately, from the servers' rising counters."""

from collections import Counter
from collections.abc import Mapping
from threading import Lock

from cachewright.control.protocol.reports import HostCounters

RECENT_MINUTES = 5


class RecentResponses:
    def __init__(self) -> None:
        self._lock = Lock()
        self._by_minute: dict[int, Counter[tuple[str, str]]] = {}  # By host and class of status.

    def add(self, before: Mapping[str, HostCounters], after: Mapping[str, HostCounters], now: float) -> None:
        """Count what one server's counters have risen by."""
        with self._lock:
            self._forget(now)
            counts = self._by_minute.setdefault(int(now // 60), Counter())
            for host, counters in after.items():
                earlier = Counter(before[host].from_origin.by_class if host in before else {})
                later = Counter(counters.from_origin.by_class)
                risen = later - earlier if later >= earlier else later  # Otherwise they have started again.
                counts.update({(host, kind): count for kind, count in risen.items()})

    def by_host(self, now: float) -> dict[str, Counter[str]]:
        totals: dict[str, Counter[str]] = {}
        with self._lock:
            self._forget(now)
            for counts in self._by_minute.values():
                for (host, kind), count in counts.items():
                    totals.setdefault(host, Counter())[kind] += count
        return totals

    def _forget(self, now: float) -> None:
        first = now // 60 - RECENT_MINUTES
        self._by_minute = {minute: counts for minute, counts in self._by_minute.items() if minute >= first}
