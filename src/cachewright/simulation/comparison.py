"""The outcomes of several strategies, side by side as tables."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from cachewright.model import units
from cachewright.model.arrays import Floats, ratio
from cachewright.simulation.engine.setup import DEPLOYABLE, Setup
from cachewright.simulation.metrics.counting import COST, COUNTS
from cachewright.simulation.metrics.meter import Loads
from cachewright.simulation.recovery import outage_table
from cachewright.simulation.run import Job, Outcome
from cachewright.simulation.strategies.hybrid import deviations
from cachewright.simulation.strategies.registry import STRATEGIES

Intervals = Mapping[Job, tuple[float, float]]  # Of costs that are estimated from a sample.
_KEEPING_IS = {"lcd": "keeping a miss in one cache only", "siblings": "asking other caches by their digests"}


class Comparison:
    def __init__(
        self,
        setup: Setup,
        runs: Mapping[Job, Outcome],
        routing: str,
        anycast: "Comparison | None" = None,
        undisturbed: Mapping[Job, Outcome] | None = None,
        intervals: Intervals | None = None,
        sample: float | None = None,
    ) -> None:
        """Of several runs of one strategy, the cheapest is compared; of a sweep of λ, the one that Eq. 12 picks."""
        self.setup, self._routing, self._anycast = setup, routing, anycast
        self.sample = sample  # The share of the URLs that were replayed.
        self.outcomes = {
            name: min((run for job, run in runs.items() if job.strategy == name), key=lambda run: run.counts[COST])
            for name in dict.fromkeys(job.strategy for job in runs)
        }
        self.sweep: pl.DataFrame | None = None
        if swept := {job.reactive_share: run for job, run in runs.items() if job.reactive_share is not None}:
            counts = np.array([run.counts for run in swept.values()])
            deviation = deviations(counts)
            choice = {"deviation": deviation, "picked": np.arange(len(swept)) == deviation.argmin()}
            self.sweep = pl.DataFrame({"reactive_share": list(swept), **_scores(counts), **choice})
            sweeping = next(job.strategy for job in runs if job.reactive_share is not None)
            self.outcomes[sweeping] = list(swept.values())[deviation.argmin()]
        chosen = [job for job, run in runs.items() if run is self.outcomes[job.strategy]]
        self.undisturbed = {job.strategy: undisturbed[job] for job in chosen if undisturbed}  # Without the outages.
        self.intervals = {
            job.strategy: bounds
            for job, bounds in (intervals or {}).items()
            if runs[job] is self.outcomes[job.strategy]
        }

    @cached_property
    def strategies(self) -> pl.DataFrame:
        rows = []
        for name, outcome in self.outcomes.items():
            scores = _scores(outcome.counts[None])
            own = self.loads.filter(pl.col("strategy") == name)
            links, origin = own.filter(pl.col("kind") == "link"), own.filter(pl.col("kind") == "origin")
            accuracies = [replan.accuracy for replan in outcome.replans if not np.isnan(replan.accuracy)]
            rows.append(
                {
                    "strategy": name,
                    "kind": STRATEGIES[name].kind,
                    **{key: values[0].item() for key, values in scores.items()},
                    **(
                        {}
                        if self._anycast is None
                        else {"cost_with_anycast": self._anycast.outcomes[name].counts[COST]}
                    ),
                    **dict(zip(("cost_low", "cost_high"), self.intervals.get(name, ()), strict=False)),
                    "worst_link_load": links["traffic"].max(),
                    "worst_link_peak": links["peak"].max(),
                    "origin_peak": origin["peak"].item(),
                    "origin_p95": origin["p95"].item(),
                    "overloaded": int(own["overloaded"].sum()),
                    **self._limits_held(own),
                    **self._outages_cost(name),
                    "forecast_accuracy": float(np.mean(accuracies)) if accuracies else None,
                    "simulation_only": self._beyond_nginx(name) or None,
                    **outcome.measures.messages._asdict(),
                }
            )
        optional = dict.fromkeys(("worst_link_load", "worst_link_peak", "forecast_accuracy"), pl.Float64)
        return pl.DataFrame(rows, schema_overrides=optional | {"simulation_only": pl.String})

    @cached_property
    def timeline(self) -> pl.DataFrame:
        parts = []
        for name, outcome in self.outcomes.items():
            scores = _scores(outcome.measures.counts.sum(axis=1))
            start = pl.Series(np.round(outcome.measures.start * 1e6), dtype=pl.Int64).cast(pl.Datetime("us", "UTC"))
            parts.append(pl.DataFrame({"strategy": name, "start": start, **scores}))
        return pl.concat(parts)

    @cached_property
    def by_tenant(self) -> pl.DataFrame:
        tenants = pl.Series(self.setup.problem.catalogue.tenants, dtype=pl.String)
        return pl.concat(
            pl.DataFrame({"strategy": name, "tenant": tenants, **_scores(outcome.measures.counts.sum(axis=0))})
            for name, outcome in self.outcomes.items()
        ).filter((pl.col("requests") > 0) | (pl.col("cost") > 0))

    @cached_property
    def loads(self) -> pl.DataFrame:
        """A row for each link, cache and the origin. Rates are in bits per second; a link's are its busier way's."""
        loads = pl.concat(self._loads(name, outcome.measures.loads) for name, outcome in self.outcomes.items())
        caching = [name for name in self.outcomes if STRATEGIES[name].caches]
        return loads.filter(pl.col("strategy").is_in(caching) | (pl.col("kind") != "cache"))

    @cached_property
    def replans(self) -> pl.DataFrame:
        rows = [
            {
                "strategy": name,
                "time": units.iso_time(replan.time),
                "reactive_share": replan.tactic.reactive_share,
                "keeping": replan.tactic.keeping,
                "policy": None if replan.tactic.cooperates else replan.tactic.policy,
                "fill_charge": replan.tactic.fill_charge if replan.tactic.reactive_share < 1 else None,
                "history": replan.details.get("history"),
                "copies": replan.copies,
                "forecast_accuracy": None if np.isnan(replan.accuracy) else replan.accuracy,
                "plan_delay": replan.delay,
            }
            for name, outcome in self.outcomes.items()
            for replan in outcome.replans
        ]
        return pl.DataFrame(rows, infer_schema_length=None)

    @cached_property
    def outages(self) -> pl.DataFrame:
        runs = {name: (self.outcomes[name].measures, run.measures) for name, run in self.undisturbed.items()}
        return outage_table(self.setup, runs)

    @cached_property
    def multicast(self) -> pl.DataFrame | None:
        rows = [{"strategy": name, **found} for name, run in self.outcomes.items() if (found := run.measures.multicast)]
        return pl.DataFrame(rows) if rows else None

    @cached_property
    def logged(self) -> dict[str, Any] | None:
        """The logs' own hit ratio, over the counted requests that have a verdict."""
        trace = self.setup.trace
        if trace.logged is None:
            return None
        verdicts = np.zeros(3, dtype=np.int64)
        for rows in trace.rows(self.setup.counted_from, np.inf):
            verdicts += np.bincount(trace.logged[rows], minlength=3)
        _, misses, hits = verdicts.tolist()
        return {"requests": hits + misses, "hit_ratio": hits / (hits + misses)} if hits + misses else None

    def hits_by_node(self, name: str) -> dict[str, int]:
        problem, hits = self.setup.problem, self.outcomes[name].measures.hits_by_node
        return {problem.costs.nodes[node]: int(hits[node]) for node in np.flatnonzero(problem.capacity > 0)}

    def cost_by_site(self, name: str) -> dict[str, float]:
        """Of each site's requests. Fills belong to no site."""
        sites, cost = self.setup.problem.costs.sites, self.outcomes[name].measures.site_cost.sum(axis=1)
        return {sites[site]: float(cost[site]) for site in self.setup.trace.active_sites}

    def _limits_held(self, loads: pl.DataFrame) -> dict[str, Any]:
        if (limit := self.setup.problem.max_utilisation) is None:
            return {}
        worst = loads.select((pl.col("p95") / pl.col("capacity")).max()).item() or 0.0
        return {"worst_utilisation": worst, "limit_held": worst <= limit}

    def _outages_cost(self, name: str) -> dict[str, Any]:
        if name not in self.undisturbed:
            return {}
        cost = float(self.undisturbed[name].counts[COST])
        return {"cost_without_outages": cost, "unserved": self.outcomes[name].measures.unserved}

    def _beyond_nginx(self, name: str) -> str:
        tactics = self.outcomes[name].tactics(self.setup.counted_from)
        if STRATEGIES[name].knows_future:
            return "it plans with the true future demand"
        if not tactics[0].caching:
            return "multicast" if self.setup.multicast.catchment else ""
        reasons = ["path routing"] if self._routing == "path" and len(self.setup.problem.capacity) > 1 else []
        reasons += ["multicast"] if self.setup.multicast.catchment else []
        reasons += ["requests kept within their region"] if self.setup.choices.within_region else []
        reactive = [tactic for tactic in tactics if tactic.reactive_share > 0 or tactic.lends_spare]
        reasons += [f"{policy} eviction" for policy in sorted({tactic.policy for tactic in reactive} - {"lru"})]
        reasons += [_KEEPING_IS[keeping] for keeping in sorted({tactic.keeping for tactic in reactive} - {*DEPLOYABLE})]
        reasons += (
            ["a λ picked in hindsight"] if STRATEGIES[name].takes_reactive_share and self.sweep is not None else []
        )
        return ", ".join(reasons)

    def _loads(self, strategy: str, loads: Loads) -> pl.DataFrame:
        problem, arcs = self.setup.problem, self.setup.ways.arc_count
        network, nodes, caches = problem.network, problem.costs.nodes, np.flatnonzero(problem.capacity > 0)
        links = [] if network is None else [f"{nodes[one]} – {nodes[other]}" for one, other in network.topology.links]
        capacity = np.full(len(links) + len(caches) + 1, np.nan)
        if network is not None:
            capacity[:-1] = np.concatenate([network.topology.link_capacity, network.egress[caches]])

        def by_row(values: Floats, both_ways: np.ufunc) -> Floats:
            return np.concatenate([both_ways(values[0:arcs:2], values[1:arcs:2]), values[arcs + caches], values[-1:]])

        rates = {key: 8 * by_row(getattr(loads, key), np.maximum) for key in ("peak", "peak_without_fills", "p95")}
        return pl.DataFrame(
            {
                "strategy": strategy,
                "kind": ["link"] * len(links) + ["cache"] * len(caches) + ["origin"],
                "name": [*links, *(nodes[node] for node in caches), "origin"],
                "traffic": by_row(loads.total, np.add),
                **rates,
                "capacity": capacity,
                "overloaded": rates["peak"] > capacity,
            }
        ).fill_nan(None)


def _scores(counts: Floats) -> dict[str, Any]:
    """Columns, from rows of counts."""
    of = dict(zip(COUNTS, counts.T, strict=True))
    return {
        "requests": of["requests"].astype(np.int64),
        "hits": of["hits"].astype(np.int64),
        "cost": of["cost"],
        "hit_ratio": ratio(of["hits"], of["requests"]),
        "byte_hit_ratio": ratio(of["hit_traffic"], of["traffic"]),
        "local_hit_ratio": ratio(of["local_hits"], of["requests"]),
        "mean_distance": ratio(of["distance"], of["requests"]),
        **{key: of[key] for key in ("traffic", "origin_traffic", "fill_cost", "fill_traffic")},
    }
