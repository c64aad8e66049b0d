"""Each host's responses, by class of status and time to the first byte: to viewers, and from its origin."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from threading import Lock

from cachewright.control.node.agent.access_log import Entry
from cachewright.control.protocol.reports import FIRST_BYTE_BOUNDS, HostCounters, Responses

Amounts = Mapping[tuple[str, str], float]  # By kind and detail, as in lua/cachewright/counters.lua.


class ViewerCounts:
    """From the access log, since the agent started. Any thread may use it."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._by_host = defaultdict[str, dict[tuple[str, str], float]](lambda: defaultdict(float))

    def add(self, entries: Iterable[Entry]) -> None:
        alike = Counter((entry.host, entry.status[0], entry.first_byte) for entry in entries)
        with self._lock:
            for (host, digit, seconds), count in alike.items():
                amounts = self._by_host[host]
                amounts["class", f"{digit}xx"] += count
                if seconds is not None:
                    amounts["bucket", str(bisect_left(FIRST_BYTE_BOUNDS, seconds))] += count
                    amounts["seconds", "sum"] += count * seconds

    def by_host(self) -> dict[str, Amounts]:
        with self._lock:
            return {host: dict(amounts) for host, amounts in self._by_host.items()}


def counters_of(hosts: Iterable[str], viewers: ViewerCounts, listed: str) -> dict[str, HostCounters]:
    """`listed` is nginx's list of its own counts."""
    of_viewers = viewers.by_host()
    of_origins = defaultdict[str, dict[tuple[str, str], float]](dict)
    for fields in map(str.split, listed.splitlines()):
        if len(fields) == 4:  # A worker of an earlier release answers something else.
            host, kind, detail, amount = fields
            of_origins[host][kind, detail] = float(amount)
    return {
        host: HostCounters(
            to_viewers=_responses(of_viewers.get(host, {})),
            from_origin=_responses(of_origins[host]),
            unstored=_of_kind("unstored", of_origins[host]),
        )
        for host in hosts
        if host in of_viewers or host in of_origins
    }


def _responses(amounts: Amounts) -> Responses:
    buckets = tuple(int(amounts.get(("bucket", str(place)), 0)) for place in range(len(FIRST_BYTE_BOUNDS) + 1))
    seconds = max(amounts.get(("seconds", "sum"), 0), 0)
    return Responses(by_class=_of_kind("class", amounts), first_byte=buckets, first_byte_seconds=seconds)


def _of_kind(wanted: str, amounts: Amounts) -> dict[str, int]:
    return {detail: int(amount) for (kind, detail), amount in amounts.items() if kind == wanted}
