"""The result of `plan`, and the files that it is saved as."""

import time
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from cachewright.api.result import Result
from cachewright.evaluation.dimensioning import compare_mappings
from cachewright.evaluation.scores import Evaluation
from cachewright.formats import outputs
from cachewright.model.placement import Placement
from cachewright.placement.method import gap_of
from cachewright.report.bandwidth import overload_warning
from cachewright.report.parts import Report
from cachewright.report.plan import Extras, plan_report
from cachewright.report.proof import verdict
from cachewright.scenario import prices
from cachewright.scenario.hosts import Hosts
from cachewright.scenario.multicast import gain_of
from cachewright.scenario.plan_run import Planned


class Plan(Result):
    """What each cache should hold, and what that costs. `plan` makes one."""

    def __init__(self, planned: Planned, started: float) -> None:
        inputs, method, solution, evaluation, sweep, methods = planned
        super().__init__(inputs.settings, inputs.notices)
        self.evaluation: Evaluation = evaluation
        self._use = self.evaluation._bandwidth_use
        if self._use is not None and not self._use.fits:  # A bound and prices are about the plans that fit.
            solution = replace(solution, lower_bound=None, prices=None)
            inputs.notices.warn(overload_warning(self._use))
        self._inputs, self._solution = inputs, solution
        self.method: str = method
        self.cost: float = self.evaluation.cost
        self.lower_bound: float | None = None if solution.lower_bound is None else min(solution.lower_bound, self.cost)
        self.gap: float | None = gap_of(self.cost, self.lower_bound)
        self.prices: pl.DataFrame | None = solution.prices and prices.price_table(inputs.problem, solution.prices)
        self.sweep: pl.DataFrame | None = sweep
        self.methods: pl.DataFrame | None = methods
        self._mappings = compare_mappings(inputs.problem, solution.placement)
        self._gain = gain_of(inputs, solution.placement, solution.selection)
        self._seconds = time.perf_counter() - started

    def __repr__(self) -> str:
        return f"<Plan by {self.method}: {len(self._solution.placement)} copies, cost {self.cost:.6g}>"

    @cached_property
    def placement(self) -> pl.DataFrame:
        """`node,item`: a row for each copy."""
        return self._copies.drop("size")

    @cached_property
    def changes(self) -> pl.DataFrame:
        """`action,node,item,size`: what to `remove` from the previous placement, then what to `add`."""
        previous, placement = self._inputs.problem.previous, self._solution.placement
        removed = pl.concat([self._named(previous - placement), self._inputs.forgotten], how="diagonal")
        added = self._named(placement - previous) if len(previous) else self._copies
        parts = {"remove": removed.sort("node", "item"), "add": added}
        return pl.concat(part.select(pl.lit(action).alias("action"), pl.all()) for action, part in parts.items())

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        added = len(self._solution.placement - self._inputs.problem.previous)
        return {
            **outputs.summary_head("plan", self._seconds, self._inputs.summary(), self._inputs.notices),
            "synthetic": self._inputs.settings.synthetic,
            "method": self.method,
            **self.evaluation.summary(),
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            **({} if self._use is None else self._use.summary(self._solution.excess_bound)),
            "stopped": self._solution.stopped,
            "verdict": verdict(self._inputs.problem, self._solution, self.cost) or None,
            "time_limit": self._inputs.settings.time_limit,
            "search_seconds": round(self._solution.history[-1].seconds, 3) if self._solution.history else None,
            "prices": None if self.prices is None else self.prices.to_dicts(),
            "sweep": None if self.sweep is None else self.sweep.to_dicts(),
            "copies": len(self.placement),
            "added": added,
            "removed": len(self.changes) - added,
            "mapping": self._inputs.settings.mapping,
            "mappings": None
            if self._mappings is None
            else self._mappings.rows_by_key("mapping", named=True, unique=True),
            "multicast": None if self._gain is None else self._gain.summary(),
            "move": self.evaluation.move,
            "methods": None if self.methods is None else self.methods.rows_by_key("method", named=True, unique=True),
            "stats": self._solution.stats,
            "files": [*self._tables, "report.html"],
        }

    @cached_property
    def failures(self) -> pl.DataFrame | None:
        """What the loss of each cache and each link would do, worst first. It needs a topology."""
        if self._inputs.problem.network is None or self._settings.failures == 0:
            return None
        return self.evaluation._failures(self._settings.failures)

    @cached_property
    def _report(self) -> Report:
        multicast = None if self._gain is None else pl.DataFrame([self._gain.summary()])
        extras = Extras(self.prices, self.sweep, self.methods, self._mappings, multicast, self.failures)
        return plan_report(self._inputs, self.method, self._solution, self.evaluation, extras)

    @cached_property
    def _tables(self) -> dict[str, pl.DataFrame]:
        scores, urls = self.evaluation, self._inputs.traffic.urls
        tables = {
            "placement.csv": self.placement,
            "changes.csv": self.changes,
            "by_cache.csv": scores.by_cache,
            "by_site.csv": scores.by_site,
            "by_tenant.csv": scores.by_tenant,
        }
        if self._inputs.problem.network is not None:
            tables["by_link.csv"] = scores.by_link
            if self._gain is not None:
                tables["by_link.csv"] = scores.by_link.with_columns(
                    multicast_load=self._gain.multicast.reshape(-1, 2).sum(axis=1)
                )
        if urls is not None and Hosts(self._inputs.settings).keys:
            tables["objects.csv"] = urls.select("item", "url", "size").sort("item", "url")
        if self._use is not None:
            tables["limits.csv"] = self._use.table
        if self._inputs.settings.selection or self._use is not None:
            tables["selection.csv"] = scores.selection.with_columns(pl.col("node").fill_null("origin"))
        if (cluster := self._solution.clusters) is not None:
            tables["clusters.csv"] = pl.DataFrame({"item": self._item_names, "cluster": cluster + 1}).filter(
                cluster >= 0
            )
        if (region := self._solution.regions) is not None:
            nodes = self._inputs.problem.costs.nodes
            tables["regions.csv"] = pl.DataFrame({"node": nodes, "region": region + 1}).filter(region >= 0)
        optional = {
            prices.FILE: self.prices,
            "sweep.csv": self.sweep,
            "methods.csv": self.methods,
            "failures.csv": self.failures,
        }
        return tables | {name: table for name, table in optional.items() if table is not None}

    @cached_property
    def _copies(self) -> pl.DataFrame:
        """`placement` and `changes` share its columns, which on a large catalogue are most of the memory."""
        return self._named(self._solution.placement)

    def _named(self, placement: Placement) -> pl.DataFrame:
        problem = self._inputs.problem
        item = placement.item[placement.node.argsort(kind="stable")]
        return pl.DataFrame(
            {
                "node": pl.Series(problem.costs.nodes, dtype=pl.String).gather(np.sort(placement.node)),
                "item": self._item_names.gather(item),
                "size": problem.catalogue.size[item],
            }
        )

    @cached_property
    def _item_names(self) -> pl.Series:
        return self._inputs.problem.catalogue.names()
