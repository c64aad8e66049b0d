"""The result of `replay`, and the files that it is saved as."""

import time
from functools import cached_property
from typing import Any

import polars as pl

from cachewright.api.result import Result
from cachewright.formats import outputs
from cachewright.model import units
from cachewright.report.lineup import Lineup
from cachewright.report.parts import Report
from cachewright.report.replay import replay_report
from cachewright.scenario.inputs import Inputs
from cachewright.scenario.timed_inputs import gap_rows
from cachewright.simulation.bills import with_bills
from cachewright.simulation.comparison import Comparison


class Replay(Result):
    """What each strategy would have done on the logs. `replay` makes one."""

    def __init__(self, inputs: Inputs, comparison: Comparison, started: float) -> None:
        super().__init__(inputs.settings, inputs.notices)
        price = inputs.settings.transit_price if inputs.traffic.sized else None
        self._inputs, self._comparison = inputs, comparison
        self.strategies: pl.DataFrame = with_bills(comparison, price)
        self.timeline: pl.DataFrame = comparison.timeline
        self.by_tenant: pl.DataFrame = comparison.by_tenant
        self.loads: pl.DataFrame = comparison.loads
        self._seconds = time.perf_counter() - started

    def __repr__(self) -> str:
        return f"<Replay of {', '.join(self.strategies['strategy'])}>"

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        inputs, comparison = self._inputs, self._comparison
        setup, settings = comparison.setup, inputs.settings
        strategies = {row.pop("strategy"): row for row in self.strategies.to_dicts()}
        for name in comparison.intervals:
            strategies[name]["cost_interval"] = [strategies[name].pop(end) for end in ("cost_low", "cost_high")]
        return {
            **outputs.summary_head("replay", self._seconds, inputs.summary(), inputs.notices),
            "synthetic": settings.synthetic,
            "routing": settings.routing,
            "sync": settings.sync,
            "sample": comparison.sample,
            "counted_from": units.iso_time(setup.counted_from),
            "verdict": Lineup(comparison, self.strategies).verdict(),
            "strategies": {
                name: row
                | {"hits_by_node": comparison.hits_by_node(name), "cost_by_site": comparison.cost_by_site(name)}
                for name, row in strategies.items()
            },
            "mapping": settings.mapping,
            "multicast": None
            if (table := comparison.multicast) is None
            else table.rows_by_key("strategy", named=True, unique=True),
            "logged": comparison.logged,
            "gaps": gap_rows(setup.past, setup.problem.costs.sites),
            "reactive_share_sweep": None if comparison.sweep is None else comparison.sweep.to_dicts(),
            "max_utilisation": settings.max_utilisation,
            "outages": comparison.outages.to_dicts(),
            "time_limit": settings.time_limit,
            "plan_delay": settings.plan_delay,
            "files": [*self._tables, "report.html"],
        }

    @cached_property
    def _report(self) -> Report:
        return replay_report(self._inputs, self._comparison, self.strategies)

    @cached_property
    def _tables(self) -> dict[str, pl.DataFrame]:
        comparison = self._comparison
        tables = {
            "timeline.csv": self.timeline.select("strategy", "start", "requests", "hits", "cost"),
            "strategies.csv": self.strategies,
            "tenants.csv": self.by_tenant,
            "loads.csv": self.loads,
            "outages.csv": comparison.outages,
            "replans.csv": comparison.replans,
            "reactive_share.csv": comparison.sweep,
        }
        return {name: table for name, table in tables.items() if table is not None and len(table)}
