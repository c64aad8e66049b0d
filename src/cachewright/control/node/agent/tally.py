"""Log entries → the sums that the controller is sent: demand by URL, usage by host, and what is billed."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from cachewright.control.node.agent.access_log import Entry
from cachewright.control.protocol.reports import BILLING_PERIOD, Count, Delivery, Usage
from cachewright.model.clock import DAY


def _rounded(time: float, resolution: float) -> float:
    return time // resolution * resolution if resolution else time


def count_demand(entries: Iterable[Entry], resolution: float) -> list[Count]:
    sums: dict[tuple[float, str, float | None, float | None], list[float]] = defaultdict(lambda: [0, 0.0, 0])
    for entry in entries:
        if entry.is_demand:
            own = sums[_rounded(entry.time, resolution), entry.url, entry.size, entry.offset]
            own[0] += 1
            own[1] += entry.bytes
            own[2] += entry.is_hit
    return [
        Count(time=time, url=url, size=size, offset=offset, requests=int(requests), bytes=sent, hits=int(hits))
        for (time, url, size, offset), (requests, sent, hits) in sums.items()
    ]


def count_usage(entries: Iterable[Entry], slice_size: float) -> list[Usage]:
    sums: dict[tuple[float, str, str, str], list[float]] = defaultdict(lambda: [0, 0.0, 0.0])
    for entry in entries:
        for kind, detail, share, fetched in _uses(entry, slice_size):
            own = sums[_rounded(entry.time, 60), entry.host, kind, detail]
            own[0] += share
            own[1] += share * entry.bytes
            own[2] += share * fetched
    keys = ("time", "host", "kind", "detail", "requests", "bytes", "fetched")
    return [Usage.model_validate(dict(zip(keys, (*key, *own), strict=True))) for key, own in sums.items()]


def count_deliveries(entries: Iterable[Entry]) -> list[Delivery]:
    sums: dict[tuple[float, str], list[float]] = defaultdict(lambda: [0, 0.0, 0.0])
    for entry in entries:
        own = sums[_rounded(entry.time, BILLING_PERIOD), entry.host]
        own[0] += 1
        own[1] += entry.bytes
        for period, share in _shares_of_periods(entry):
            sums[period, entry.host][2] += share * entry.bytes
    return [
        Delivery(time=time, host=host, requests=int(requests), bytes=int(sent), flowed=flowed)
        for (time, host), (requests, sent, flowed) in sums.items()
    ]


def _shares_of_periods(entry: Entry) -> Iterator[tuple[float, float]]:
    """Give each billing period that a request lasted into, and the share of its time that lay there."""
    began = max(entry.time - min(entry.seconds, DAY), 0)
    period = _rounded(began, BILLING_PERIOD)
    if entry.time < period + BILLING_PERIOD:
        yield period, 1
        return
    while period < entry.time:
        yield period, (min(period + BILLING_PERIOD, entry.time) - max(period, began)) / (entry.time - began)
        period += BILLING_PERIOD


def _uses(entry: Entry, slice_size: float) -> Iterator[tuple[str, str, float, float]]:
    """Each kind and detail that it counts under, with its share of the request, and the bytes fetched for all of it."""
    if entry.status >= "500":
        yield "error", entry.status, 1, 0
    if entry.bypass:
        yield "bypass", entry.bypass, 1, entry.bytes
    if not entry.is_demand:
        return
    if entry.by_origin:
        yield "by_origin", "", 1, 0
    if not entry.slices or entry.offset is None or entry.size is None:
        yield "served", entry.source, 1, entry.bytes
        return
    end = min(math.ceil((entry.offset + entry.bytes) / slice_size) * slice_size, entry.size)
    fetched = end - entry.offset // slice_size * slice_size
    runs = [(source, int(count)) for source, _, count in (run.partition("*") for run in entry.slices.split(" "))]
    for source, count in runs:
        yield "served", source, count / sum(count for _, count in runs), fetched
