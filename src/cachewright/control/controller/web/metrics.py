"""The controller's status, for Prometheus."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.web.status import status_of
from cachewright.control.protocol.reports import FIRST_BYTE_BOUNDS, Responses

_FAULTS = {
    "storage": ("cachewright_storage_failed", "Whether the controller can't store its state"),
    "clock": ("cachewright_clock_jumped", "Whether the controller's clock has jumped within the hour"),
    "restore": ("cachewright_restored", "Whether a restore, or something that it lost, was found within a day"),
}
# These are exported from zero, or Prometheus would miss each one's first rise.
_VIEWER_CLASSES = dict.fromkeys(("2xx", "3xx", "4xx", "5xx"), 0)
_ORIGIN_CLASSES = _VIEWER_CLASSES | {"none": 0, "capped": 0}
_UNSTORED_REASONS = {"space": 0, "disk": 0}
_BUCKETS = (*map(str, FIRST_BYTE_BOUNDS), "+Inf")
_OF_DISKS = (
    ("used_bytes", "used", "Taken by its copies"),
    ("size_bytes", "size", "The most that its copies may take"),
    ("files", "files", "Its copies"),
    ("full", "full", "Whether it has no room"),
    ("failed", "failed", "Whether it has failed"),
)
_OF_CACHES = (
    (GaugeMetricFamily, "routed", "Whether the cache is neither silent nor drained"),
    (GaugeMetricFamily, "silent", "Whether its agent isn't heard from, or its nginx doesn't answer"),
    (GaugeMetricFamily, "troubled", "Whether its agent reports a problem"),
    (GaugeMetricFamily, "version", "The version of the deployment that its nginx serves; 0 if it doesn't say"),
    (GaugeMetricFamily, "generation", "The generation that its nginx serves"),
    (GaugeMetricFamily, "fill_progress", "The share of its pins that is loaded"),
    (GaugeMetricFamily, "pins", "The titles that it holds"),
    (CounterMetricFamily, "requests", "Its clients' requests"),
    (CounterMetricFamily, "hits", "Those that were served from inside the network"),
)
_OF_MANAGERS = (
    (GaugeMetricFamily, "peers", "The peers whose copies it knows"),
    (GaugeMetricFamily, "files", "The files that it keeps"),
    (CounterMetricFamily, "messages", "Sent to its peers"),
    (CounterMetricFamily, "message_bytes", "Their size"),
)
# The kind, the name, the key in the status, the label of its parts if it has any, and the purpose.
_OF_TENANTS = (
    (CounterMetricFamily, "served_bytes", "bytes", "source", "Sent to clients, by where they came from"),
    (CounterMetricFamily, "fill_bytes", "fill_bytes", "source", "Loaded as pins, by where they came from"),
    (CounterMetricFamily, "bypasses", "bypasses", "reason", "Requests that couldn't be shared"),
    (CounterMetricFamily, "bypass_bytes", "bypass_bytes", None, "Sent for those"),
    (CounterMetricFamily, "preflights", "preflights", None, "CORS preflights that the cache answered itself"),
    (CounterMetricFamily, "errors", "errors", None, "Responses with a status of 500 or more"),
    (
        GaugeMetricFamily,
        "cost",
        "cost",
        "kind",
        "Of the last week's requests: realised, predicted, lru's, and of fills",
    ),
)


def metrics(controller: Controller) -> bytes:
    status = status_of(controller)
    caches = status["caches"]
    families = [
        *_of_controller(status),
        *_of_caches(caches),
        *_of_tenants(caches),
        *_of_disks(caches),
        _of_certificates(status),
        *_of_responses(controller),
    ]
    registry = CollectorRegistry()
    registry.register(_Snapshot(families))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> list[Metric]:
        return self._families


def _of_controller(status: Mapping[str, Any]) -> Iterator[Metric]:
    yield GaugeMetricFamily("cachewright_version", "The applied version of the deployment", status["version"])
    yield GaugeMetricFamily("cachewright_generation", "The current generation", status["generation"])
    yield GaugeMetricFamily("cachewright_replan_failed", "Whether the last replan failed", bool(status["problem"]))
    yield GaugeMetricFamily("cachewright_warnings", "The warnings in the status", len(status["warnings"]))
    for fault, (name, purpose) in _FAULTS.items():
        yield GaugeMetricFamily(name, purpose, fault in status["faults"])
    purges = status["purges"]
    yield GaugeMetricFamily("cachewright_purges_waiting", "Those that some cache hasn't confirmed", purges["waiting"])
    yield GaugeMetricFamily("cachewright_oldest_purge_seconds", "The age of the oldest one", purges["oldest_seconds"])


def _of_caches(caches: Mapping[str, Any]) -> Iterator[Metric]:
    for kind, key, purpose in _OF_CACHES:
        family = kind(f"cachewright_cache_{key}", purpose, labels=["cache"])
        for name, row in caches.items():
            state = row["state"]
            flags = {"routed": state == "serving", "silent": state == "silent", "troubled": bool(row["problem"])}
            family.add_metric([name], (row | flags)[key] or 0)
        yield family
    for kind, key, purpose in _OF_MANAGERS:
        family = kind(f"cachewright_manager_{key}", purpose, labels=["cache"])
        for name, row in caches.items():
            if row["manager"]:
                family.add_metric([name], row["manager"][key])
        yield family


def _of_tenants(caches: Mapping[str, Any]) -> Iterator[Metric]:
    for kind, metric, key, part, purpose in _OF_TENANTS:
        family = kind(f"cachewright_{metric}", purpose, labels=["cache", "tenant", *filter(None, [part])])
        for name, row in caches.items():
            for host, traffic in row["tenants"].items():
                for labels, value in _parts(traffic[key]):
                    family.add_metric([name, host, *labels], value)
        yield family


def _of_disks(caches: Mapping[str, Any]) -> Iterator[Metric]:
    for metric, key, purpose in _OF_DISKS:
        family = GaugeMetricFamily(f"cachewright_disk_{metric}", purpose, labels=["cache", "disk"])
        for name, row in caches.items():
            for disk in row["disks"]:
                flags = {"full": disk["state"] == "full", "failed": disk["state"] == "failed"}
                family.add_metric([name, disk["path"]], (disk | flags)[key])
        yield family


def _of_certificates(status: Mapping[str, Any]) -> Metric:
    name = "cachewright_certificate_expiry_timestamp_seconds"
    family = GaugeMetricFamily(
        name, "When a certificate expires; with no label, the controller's", labels=["host", "cache"]
    )
    for host, certificate in status["certificates"].items():
        family.add_metric([host, ""], certificate["expires"])
    for cache, row in status["caches"].items():
        if row["certificate_expires"] is not None:
            family.add_metric(["", cache], row["certificate_expires"])
    if status["certificate_expires"] is not None:
        family.add_metric(["", ""], status["certificate_expires"])
    return family


def _of_responses(controller: Controller) -> Iterator[Metric]:
    viewers = _ResponseFamilies("cachewright", "to viewers", ["cache", "tenant"], _VIEWER_CLASSES)
    # With the tenant too: a sum over the hosts of one origin would fall when one of them is removed.
    origins = _ResponseFamilies("cachewright_origin", "from origins", ["cache", "tenant", "origin"], _ORIGIN_CLASSES)
    unstored = CounterMetricFamily(
        "cachewright_unstored", "Misses that passed unstored", labels=["cache", "tenant", "reason"]
    )
    for name, (record, builder) in controller.servers().items():
        for host in builder.deployment.hosts.values():
            if (counters := record.status.counters.get(host.name)) is not None:
                viewers.add([name, host.name], counters.to_viewers)
                origins.add([name, host.name, host.origin], counters.from_origin)
                for reason, count in (_UNSTORED_REASONS | counters.unstored).items():
                    unstored.add_metric([name, host.name, reason], count)
    yield from (viewers.by_class, viewers.first_byte, origins.by_class, origins.first_byte, unstored)


class _ResponseFamilies:
    def __init__(self, prefix: str, way: str, labels: list[str], zeros: dict[str, int]) -> None:
        self._zeros = zeros
        self.by_class = CounterMetricFamily(f"{prefix}_responses", f"Responses {way}", labels=[*labels, "class"])
        self.first_byte = HistogramMetricFamily(
            f"{prefix}_first_byte_seconds", f"The time to the first byte of responses {way}", labels=labels
        )

    def add(self, labels: list[str], responses: Responses) -> None:
        for kind, count in (self._zeros | responses.by_class).items():
            self.by_class.add_metric([*labels, kind], count)
        if len(responses.first_byte) == len(_BUCKETS):
            buckets = list(zip(_BUCKETS, accumulate(responses.first_byte), strict=True))
            self.first_byte.add_metric(labels, buckets, responses.first_byte_seconds)


def _parts(value: Mapping[str, float] | float | None) -> Iterable[tuple[list[str], float]]:
    if isinstance(value, Mapping):
        return [([label], amount) for label, amount in value.items()]
    return [] if value is None else [([], value)]
