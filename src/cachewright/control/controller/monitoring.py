"""The controller's status, as a page and as Prometheus metrics."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl
from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from cachewright.control.controller.controller import Controller
from cachewright.model import units
from cachewright.report.page import render
from cachewright.report.parts import Column, Grid, Report, Section


def status_page(controller: Controller) -> str:
    status = controller.status()
    caches = pl.DataFrame([{"name": name, **row} for name, row in status["caches"].items()], infer_schema_length=None)
    cache_columns = [
        Column("Cache", "name"),
        Column("State", "state"),
        Column("Generation", "generation", str),
        Column("Filled", "fill_progress", units.percent),
        Column("Pins", "pins", units.number),
        Column("Hit ratio, last day", "hit_ratio", units.percent),
        Column("Problem", "problem"),
    ]
    generation_columns = [
        Column("Generation", "number", str),
        Column("Why", "reason"),
        Column("Made", "made", units.moment),
        Column("Applied", "applied", units.moment),
    ]
    troubled = (pl.col("state") == "silent") | pl.col("problem").is_not_null()
    generations = pl.DataFrame(controller.store.generations(), infer_schema_length=None)
    sections = [
        Section(
            "Caches", "A hit is a request served from inside the network.", [Grid.of(caches, cache_columns, troubled)]
        ),
        Section("Generations", "One that is not applied is a preview.", [Grid.of(generations, generation_columns)]),
    ]
    current = int(((caches["generation"] == status["generation"]) & (caches["state"] != "silent")).sum())
    running = f"generation {status['generation']}, by {status['strategy']}"
    headline = f"{current} of {units.count(len(caches), 'cache')} run {running}."
    notes = [*([status["problem"]] if status["problem"] else []), *controller.generation.notices]
    return render(Report("Status", headline, notes, [], sections))


def metrics(status: Mapping[str, Any]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(status))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, status: Mapping[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("cachewright_generation", "The current generation", self._status["generation"])
        yield GaugeMetricFamily(
            "cachewright_replan_failed", "Whether the last replan failed", bool(self._status["problem"])
        )
        for key, kind, purpose in (
            ("routed", GaugeMetricFamily, "Whether the cache is neither silent nor drained"),
            ("troubled", GaugeMetricFamily, "Whether its agent reports a problem"),
            ("generation", GaugeMetricFamily, "The generation that its nginx serves"),
            ("fill_progress", GaugeMetricFamily, "The share of its pins that is loaded"),
            ("pins", GaugeMetricFamily, "The titles that it holds"),
            ("requests", CounterMetricFamily, "Its clients' requests"),
            ("hits", CounterMetricFamily, "Those that were served from inside the network"),
        ):
            family: Any = kind(f"cachewright_cache_{key}", purpose, labels=["cache"])
            for name, row in self._status["caches"].items():
                family.add_metric(
                    [name], (row | {"routed": row["state"] == "serving", "troubled": bool(row["problem"])})[key]
                )
            yield family
