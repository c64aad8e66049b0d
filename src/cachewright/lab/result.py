"""`lab`: what real caches did, beside what the replay said that they would."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from cachewright.api.result import Result
from cachewright.control.controller.inventory.deployable import as_deployed
from cachewright.control.controller.inventory.managers import refuse_with_managers
from cachewright.control.node.nginx.build import find_nginx
from cachewright.forecast.coverage import Coverage
from cachewright.formats.outputs import summary_head
from cachewright.lab.miniature import Miniature
from cachewright.lab.run import run_lab
from cachewright.model import units
from cachewright.model.clock import DAY
from cachewright.model.notices import Notices
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.inputs import caveats, costs, inputs_section
from cachewright.report.parts import Column, Figure, Grid, Report, Section
from cachewright.report.replay import time_axis
from cachewright.scenario.hosts import Hosts
from cachewright.scenario.replay_setup import prepare
from cachewright.scenario.timed_inputs import TimedInputs, read_timed_inputs
from cachewright.settings.model import Settings
from cachewright.simulation.comparison import Comparison
from cachewright.simulation.run import Job, run_job

_SUMS = ("requests", "hits", "cost", "fill_cost")


class Lab(Result):
    def __init__(
        self, settings: Settings, limit: int | None, on_progress: Callable[[float], None], started: float
    ) -> None:
        refuse_with_managers(settings, "the lab can't run, since the managers plan by the real clock")
        said = Notices()
        settings = as_deployed(settings, Hosts(settings).rows, said).model_copy(update={"previous": None})
        find_nginx()
        timed = _first(read_timed_inputs(settings), limit)
        trace, notices = timed.past.trace, timed.inputs.notices
        for notice in said:
            notices.note(notice.text)
        if limit is not None and (settings.warmup or 0) > trace.last - trace.first:
            notices.note(f"warmup is longer than the first {limit:,} requests last, so it is set aside.")
            settings = settings.model_copy(update={"warmup": None})
        if np.isfinite(trace.urls.ttl).any():
            notices.note("Nothing expires in the lab, whose time is compressed; in the prediction it does.")
        super().__init__(settings, notices)
        self._inputs, self._setup = replace(timed.inputs, settings=settings), prepare(timed, settings, notices)
        outcome = run_job(self._setup, job := Job(settings.strategy[0]))
        predicted = Comparison(self._setup, {job: outcome}, "proxy").timeline.select("start", *_SUMS)
        window = self._setup.fill_limits.window  # A plan that is made while it is shut loads nothing.
        replans = [replan.time for replan in outcome.replans if (replan.time - window.opens) % DAY < window.length]
        self._measured = run_lab(self._setup, Miniature(self._setup, settings), replans, on_progress)
        for problem in self._measured.fill_problems[:3]:
            notices.warn(problem)
        seconds = predicted["start"].dt.epoch("s")
        sums = {key: [float(self._measured.by_period.get(start, Counter())[key]) for start in seconds] for key in _SUMS}
        measured = predicted.with_columns(
            pl.Series(key, values).cast(predicted[key].dtype) for key, values in sums.items()
        )
        self._timelines, self._seconds = {"measured": measured, "predicted": predicted}, time.perf_counter() - started

    def summary(self) -> dict[str, Any]:
        sums = {name: table.select(pl.col(_SUMS).sum()).row(0, named=True) for name, table in self._timelines.items()}
        return {
            **summary_head("lab", self._seconds, self._inputs.summary(), self._notices),
            "synthetic": self._settings.synthetic,
            "strategy": self._settings.strategy[0],
            **{name: own | {"hit_ratio": own["hits"] / (own["requests"] or 1)} for name, own in sums.items()},
            "errors": self._measured.errors,
            "overshoot": {"mean": self._measured.mean_overshoot, "worst": self._measured.worst_overshoot},
            "depends_on_measured_time": "the caches evict a moment late, so the measured figures vary a little",
            "files": [*self._tables, "report.html"],
        }

    @cached_property
    def _tables(self) -> dict[str, pl.DataFrame]:
        return {
            "lab.csv": pl.concat(
                table.select(pl.lit(name).alias("source"), pl.all()) for name, table in self._timelines.items()
            )
        }

    @cached_property
    def _report(self) -> Report:
        summary = self.summary()
        measured, predicted, overshoot = summary["measured"], summary["predicted"], summary["overshoot"]
        apart = measured["cost"] / predicted["cost"] - 1 if predicted["cost"] else 0.0
        headline = (
            f"Real nginx caches under {summary['strategy']} served {units.percent(measured['hit_ratio'])} of the "
            f"requests from inside the network; the replay predicted {units.percent(predicted['hit_ratio'])}."
        )
        cost = costs(self._inputs)
        figures = [
            Figure("Cost", cost(measured["cost"]), f"{apart:+.1%} against the predicted {cost(predicted['cost'])}"),
            Figure("Failed or wrong responses", f"{summary['errors']:,}", f"of {len(self._setup.trace):,} checked"),
            Figure(
                "Reactive space overshot by",
                units.percent(overshoot["mean"]),
                f"on average; {units.percent(overshoot['worst'])} at worst",
            ),
        ]
        columns = [
            Column("", "source"),
            Column("Requests", "requests", units.number),
            Column("Hit ratio", "hit_ratio", units.percent),
            Column("Cost", "cost", cost),
            Column("Of that, fills", "fill_cost", cost),
        ]
        grid = Grid.of(pl.DataFrame([{"source": name, **summary[name]} for name in self._timelines]), columns)
        charts = [
            Chart.of(
                y.title,
                time_axis(self._setup.period),
                y,
                [
                    Line(name, table["start"].dt.epoch("s"), table.select(value).to_series(), name == "predicted")
                    for name, table in self._timelines.items()
                ],
            )
            for y, value in (
                (Axis("Hit ratio", units.percent), pl.col("hits") / pl.col("requests")),
                (Axis("Cost"), pl.col("cost")),
            )
        ]
        text = "Small files stand for the real ones, in proportion. Where each was served is read from nginx's logs."
        sections = [Section("Measured and predicted", text, [grid, *charts]), inputs_section(self._inputs)]
        return Report("Lab", headline, caveats(self._inputs), figures, sections, [grid])


def _first(timed: TimedInputs, limit: int | None) -> TimedInputs:
    trace = timed.past.trace
    if limit is None or limit >= len(trace):
        return timed
    names = ("time", "site", "url", "sent", "offset", "logged")
    trace = replace(trace, **{name: column[:limit] for name in names if (column := getattr(trace, name)) is not None})
    return replace(timed, past=replace(timed.past, trace=trace, coverage=Coverage(trace)))
