"""The controller's status, for Prometheus."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

_OF_CACHES = (
    (GaugeMetricFamily, "routed", "Whether the cache is neither silent nor drained"),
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


def metrics(status: Mapping[str, Any]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(status))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, status: Mapping[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        caches = self._status["caches"]
        yield GaugeMetricFamily("cachewright_version", "The applied version of the deployment", status["version"])
        yield GaugeMetricFamily("cachewright_generation", "The current generation", status["generation"])
        yield GaugeMetricFamily("cachewright_replan_failed", "Whether the last replan failed", bool(status["problem"]))
        yield GaugeMetricFamily("cachewright_warnings", "The warnings in the status", len(status["warnings"]))
        for kind, key, purpose in _OF_CACHES:
            family = kind(f"cachewright_cache_{key}", purpose, labels=["cache"])
            for name, row in caches.items():
                flags = {"routed": row["state"] == "serving", "troubled": bool(row["problem"])}
                family.add_metric([name], (row | flags)[key] or 0)
            yield family
        for kind, key, purpose in _OF_MANAGERS:
            family = kind(f"cachewright_manager_{key}", purpose, labels=["cache"])
            for name, row in caches.items():
                if row["manager"]:
                    family.add_metric([name], row["manager"][key])
            yield family
        for kind, metric, key, part, purpose in _OF_TENANTS:
            family = kind(f"cachewright_{metric}", purpose, labels=["cache", "tenant", *filter(None, [part])])
            for name, row in caches.items():
                for host, traffic in row["tenants"].items():
                    for labels, value in _parts(traffic[key]):
                        family.add_metric([name, host, *labels], value)
            yield family


def _parts(value: Mapping[str, float] | float | None) -> Iterable[tuple[list[str], float]]:
    if isinstance(value, Mapping):
        return [([label], amount) for label, amount in value.items()]
    return [] if value is None else [([], value)]
