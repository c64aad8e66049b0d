"""`plan` and `evaluate`."""

import os
import time
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from cachewright.api.scenario import Scenario, inputs_of
from cachewright.errors import InputError, some
from cachewright.evaluation.scores import Evaluation
from cachewright.io import outputs
from cachewright.io.frame import Frame
from cachewright.io.inputs import Inputs, read_placement
from cachewright.io.names import Names
from cachewright.io.settings import Settings
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.method import Options, Solution
from cachewright.placement.registry import method_named, solve
from cachewright.report.page import render
from cachewright.report.parts import Report
from cachewright.report.plan import plan_report


class Plan:
    """What each cache should hold, and what that costs. `plan` makes one."""

    def __init__(self, inputs: Inputs, method: str, solution: Solution, started: float) -> None:
        self._inputs, self._solution = inputs, solution
        self.method: str = method
        self.evaluation: Evaluation = Evaluation(inputs.problem, solution.placement)
        self.cost: float = self.evaluation.cost
        self.lower_bound: float | None = solution.lower_bound
        self.gap: float | None = None
        self._seconds = time.perf_counter() - started

    def __repr__(self) -> str:
        return f"<Plan by {self.method}: {len(self._solution.placement)} copies, cost {self.cost:.6g}>"

    @cached_property
    def placement(self) -> pl.DataFrame:
        """`node,item`: a row for each copy."""
        return self._named(self._solution.placement).drop("size")

    @cached_property
    def changes(self) -> pl.DataFrame:
        """`action,node,item,size`: what to `remove` from the previous placement, then what to `add`."""
        previous, placement = self._inputs.problem.previous, self._solution.placement
        removed = pl.concat([self._named(previous - placement), self._inputs.forgotten], how="diagonal")
        parts = {"remove": removed.sort("node", "item"), "add": self._named(placement - previous)}
        return pl.concat(part.select(pl.lit(action).alias("action"), pl.all()) for action, part in parts.items())

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return {
            **outputs.summary_head("plan", self._seconds, self._inputs.summary(), self._inputs.notices),
            "synthetic": self._inputs.settings.synthetic,
            "method": self.method,
            **self.evaluation.summary(),
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "copies": len(self.placement),
            "added": int((self.changes["action"] == "add").sum()),
            "removed": int((self.changes["action"] == "remove").sum()),
            "stats": self._solution.stats,
            "files": [*self._tables, "report.html"],
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write what `cachewright plan --out` writes."""
        files: dict[str, pl.DataFrame | str] = {**self._tables, "report.html": render(self._report)}
        outputs.write_results(Path(folder), self.summary(), files, self._inputs.settings.input_files())

    @cached_property
    def _report(self) -> Report:
        return plan_report(self._inputs, self.method, self._solution.placement, self.evaluation)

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
        if urls is not None and self._inputs.settings.key is not None:
            tables["objects.csv"] = urls.select("item", "url", "size").sort("item", "url")
        return tables

    def _named(self, placement: Placement) -> pl.DataFrame:
        problem = self._inputs.problem
        order = placement.node.argsort(kind="stable")
        return pl.DataFrame(
            {
                "node": pl.Series(problem.costs.nodes, dtype=pl.String).gather(placement.node[order]),
                "item": self._item_names.gather(placement.item[order]),
                "size": problem.catalogue.size[placement.item[order]],
            }
        )

    @cached_property
    def _item_names(self) -> pl.Series:
        return pl.Series(self._inputs.problem.catalogue.items, dtype=pl.String)


def plan(source: Scenario | Problem, /, method: str | None = None, *, seed: int | None = None) -> Plan:
    """Decide what each cache should hold. An argument that is given replaces the scenario's key of that name."""
    started = time.perf_counter()
    given = Settings.read({"method": method, "seed": seed})
    settings = source._settings.replaced_by(given) if isinstance(source, Scenario) else given
    method_named(settings.method)  # A misspelt name fails before the logs are read.
    inputs = inputs_of(source)
    return Plan(inputs, settings.method, solve(inputs.problem, settings.method, Options(settings.seed)), started)


def evaluate(source: Scenario | Problem, placement: Any, /) -> Evaluation:
    """Score a placement: a Plan, a frame with the columns `node` and `item`, or the path of such a table.

    A placement that breaks a limit is scored all the same, and its `violations` say which.
    """
    problem = inputs_of(source).problem
    placement = placement.placement if isinstance(placement, Plan) else placement
    table = Path(placement) if isinstance(placement, str | os.PathLike) else Frame("the placement", placement)
    copies, unknown = read_placement(table, Names(problem.costs.nodes, "node"), problem.catalogue)
    if len(unknown):
        raise InputError(
            f"{table} holds items that are not in the catalogue, so their sizes are unknown: "
            f"{some(unknown['item'].unique(maintain_order=True))}. List them in `items`, or remove them."
        )
    return Evaluation(problem, copies)
