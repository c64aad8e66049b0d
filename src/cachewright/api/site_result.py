"""The result of `site`, and the files that it is saved as."""

import time
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from cachewright.api.result import Result
from cachewright.formats.outputs import summary_head
from cachewright.placement.method import gap_of
from cachewright.report.bandwidth import overload_warning
from cachewright.report.parts import Report
from cachewright.report.site import site_report
from cachewright.scenario.inputs import Inputs
from cachewright.siting.loads import SiteLoads, assignment_of
from cachewright.siting.roles import Choice, Roles
from cachewright.siting.search import SiteSearch


class Siting(Result):
    """Where the edge caches and the origins should go. `site` makes one."""

    def __init__(
        self, inputs: Inputs, search: SiteSearch, choice: Choice, sweep: pl.DataFrame | None, started: float
    ) -> None:
        super().__init__(inputs.settings, inputs.notices)
        assert inputs.problem.network is not None
        period = inputs.problem.period if inputs.traffic.sized else None
        loads = SiteLoads(search.problem, choice.roles, period, inputs.problem.network.egress)
        today = None if inputs.settings.sites is None else search.today
        self._inputs, self._loads, self._stopped = inputs, loads, choice.stopped
        self.method: str = search.method
        self.sites: pl.DataFrame = loads.by_site.select("node", "role")
        self.mean_distance: float = loads.mean_distance
        self.max_distance: float = loads.max_distance
        self.lower_bound: float | None = choice.lower_bound
        self._excess_bound = choice.excess_bound
        if loads.use is not None and not loads.use.fits:  # A bound is about the choices that fit.
            self.lower_bound = None
            inputs.notices.warn(overload_warning(loads.use))
        self.gap: float | None = gap_of(
            self.max_distance if self.method == "k-center" else self.mean_distance, self.lower_bound
        )
        self.sweep: pl.DataFrame | None = sweep
        self.changes: pl.DataFrame | None = None if today is None else self._changes(today)
        mean_today = np.inf if today is None else loads.problem.mean(today.sites)
        if today is not None and np.isfinite(mean_today):
            mean_today = assignment_of(loads.problem, today.sites)[0].mean(loads.problem)
        self._mean_today = mean_today if np.isfinite(mean_today) else None
        self._seconds = time.perf_counter() - started

    def __repr__(self) -> str:
        return f"<Siting by {self.method}: {len(self.sites)} sites, mean distance {self.mean_distance:.4g}>"

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        read = self._inputs.summary() | {"sites": len(self._loads.problem.clients)}
        return {
            **summary_head("site", self._seconds, read, self._notices),
            "synthetic": self._settings.synthetic,
            **{key: getattr(self, key) for key in ("method", "mean_distance", "max_distance", "lower_bound", "gap")},
            **({} if self._loads.use is None else self._loads.use.summary(self._excess_bound)),
            "stopped": self._stopped,
            "time_limit": self._settings.time_limit,
            "sites": self.sites.to_dicts(),
            "mean_distance_today": self._mean_today,
            "changes": None if self.changes is None else self.changes.to_dicts(),
            "sweep": None if self.sweep is None else self.sweep.to_dicts(),
            "files": [*self._tables, "report.html"],
        }

    @cached_property
    def _report(self) -> Report:
        return site_report(self._inputs, self._loads, self.summary(), self._excess_bound)

    @cached_property
    def _tables(self) -> dict[str, pl.DataFrame]:
        tables = {
            "sites.csv": self.sites,
            "site_loads.csv": self._loads.by_site,
            "site_links.csv": self._loads.by_link,
            "site_changes.csv": self.changes,
            "site_sweep.csv": self.sweep,
        }
        if self._loads.use is not None:
            tables |= {"site_selection.csv": self._loads.by_client, "site_limits.csv": self._loads.use.table}
        return {name: table for name, table in tables.items() if table is not None}

    def _changes(self, today: Roles) -> pl.DataFrame:
        names, chosen = self._loads.problem.topology.nodes, self._loads.roles
        rows = [
            (action, names[node], role)
            for action, one, other in (("switch off", today, chosen), ("switch on", chosen, today))
            for role, nodes, others in zip(("edge", "origin"), one, other, strict=True)
            for node in np.setdiff1d(nodes, others)
        ]
        return pl.DataFrame(rows, dict.fromkeys(("action", "node", "role"), pl.String), orient="row")
