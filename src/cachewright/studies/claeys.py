"""Claeys et al., Figs. 4 and 7 to 19."""

import itertools
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cachewright.api.planning import plan
from cachewright.api.replaying import prepare, replay
from cachewright.api.scenario import Scenario, load_scenario
from cachewright.model import units
from cachewright.model.arrays import Floats
from cachewright.model.clock import DAY, HOUR
from cachewright.model.notices import Notices
from cachewright.report.charts import Axis
from cachewright.simulation.counting import COST, COUNTS, DISTANCE, HITS
from cachewright.simulation.hybrid import PAPERS_SHARE, SHARES, deviations
from cachewright.simulation.run import Job, run_job
from cachewright.studies.setting import by_degree, topology_of
from cachewright.studies.study import Claim, Findings, Plot, Run, Study, about, gain_of, loss_of
from cachewright.workload.on_demand import on_demand_trace

START, CATALOGUE, CITIES = 1_265_414_400, 5644, 12  # 2010-02-06.
_ILP_LIMIT = 60  # Seconds.
Row = dict[str, Any]


class _Replays:
    def __init__(self, given: Run, folder: Path) -> None:
        self._source = given.topology or "sndlib/geant"
        topology = topology_of(self._source, CITIES + 1)
        self._nodes = pl.Series(topology.nodes).gather(by_degree(topology))
        views = on_demand_trace(14 if given.quick else 30, np.random.default_rng(given.seed))
        self._trace = pl.DataFrame(
            {"time": START + views.time, "site": self._nodes.gather(views.city), "item": views.title.astype(str)}
        )
        self._trace.write_parquet(path := folder / "trace.parquet")
        self._path, self._titles = path, np.unique(views.title)
        self.shape = len(topology.nodes), len(topology.links), CITIES, len(self._titles)

    def statistics(self) -> dict[str, float]:
        days = self._trace.with_columns(day=pl.col("time") // DAY).group_by("item", "day").len().sort("day")
        unseen = (pl.col("day") - pl.col("day").shift().over("item")).fill_null(np.inf) > 3
        days = days.with_columns(unseen=unseen).filter(pl.col("day") >= pl.col("day").min() + 3)
        return {
            "titles": len(days) / days["day"].n_unique(),
            "unseen": days.filter("unseen")["len"].to_numpy().sum() / days["len"].to_numpy().sum(),
        }

    def run(self, strategy: str, lease: float, **keys: Any) -> Row:
        return replay(self._scenario(lease, **keys), strategy).strategies.row(0, named=True)

    def hits_by_quarter_day(self, lease: float, share: float) -> Floats:
        scenario = self._scenario(lease, known=5, reactive_share=share)
        setup = prepare(scenario._timed, scenario._timed.inputs.settings, Notices())
        counts = run_job(replace(setup, period=DAY / 4), Job("hybrid")).measures.counts
        return np.asarray(counts[:, :, HITS].sum(axis=1))

    def ilp_seconds(self, lease: float, hours: int, day: int) -> float:
        """For the requests of a day's last hours."""
        end = START + (day + 1) * DAY
        asked = self._trace.filter(pl.col("time").is_between(end - hours * HOUR, end))
        scenario = self._scenario(lease, demand=asked.group_by("site", "item").len("requests"))
        return float(plan(scenario, "ilp", time_limit=_ILP_LIMIT).summary()["search_seconds"])

    def _scenario(
        self, lease: float, *, tenants: int = 2, known: int = 0, tight: bool = False, **keys: Any
    ) -> Scenario:
        leased, weight = lease * CATALOGUE, np.where(np.arange(len(self._nodes)) < CITIES, 0.5, 1.0)
        daily = self._trace.group_by("item", time=pl.col("time") // DAY * DAY).len("requests")
        best = daily.sort("requests", "item", descending=True).group_by("time", maintain_order=True).head(known)
        return load_scenario(
            topology=self._source,
            nodes={"node": self._nodes, "capacity": np.ceil(leased * weight / (weight.sum() if tight else 1))},
            items={"item": self._titles.astype(str), "tenant": (self._titles % tenants).astype(str)},
            leases={str(tenant): round(leased / tenants) for tenant in range(tenants)},
            releases=best if known else None,
            **({} if "demand" in keys else {"logs": self._path}),
            **{"origin": self._nodes[-1], "origin_cost": 1, "routing": "path", "warmup": "7d"} | keys,
        )


def run(given: Run) -> Findings:
    found, values = Findings(), defaultdict[str, list[float]](list)
    ours = defaultdict[str, list[float]](list)
    with tempfile.TemporaryDirectory() as folder:
        replays = _Replays(given, Path(folder))
        found.describe(*replays.shape)
        for lease in (0.05,) if given.quick else (0.025, 0.05, 0.1):
            own, auto = _at_lease(replays, lease, found, SHARES[::2] if given.quick else SHARES)
            for hours, day in itertools.product((6, 12, 24), (9,) if given.quick else (9, 12, 15)):
                found.plot("ilp", f"{lease:.1%} leased", hours, replays.ilp_seconds(lease, hours, day))
            for sums, measured in ((values, own), (ours, auto)):
                for key, value in measured.items():
                    sums[key].append(value)
        found.claims = replays.statistics() | {key: float(np.mean(each)) for key, each in values.items()}
    found.ours = {key: float(np.mean(each)) for key, each in ours.items()}
    return found


def _at_lease(
    replays: _Replays, lease: float, found: Findings, shares: tuple[float, ...]
) -> tuple[dict[str, float], dict[str, float]]:
    def sweep(figure: str, strategy: str, settings: dict[float, Row]) -> dict[float, Row]:
        rows = {x: replays.run(strategy, lease, **keys) for x, keys in settings.items()}
        for x, row in rows.items():
            for measure in _MEASURES:
                found.plot(f"{measure} by {figure}", f"{lease:.1%} leased", x, row[measure] or 0)
        return rows

    def change(new: Row, old: Row, key: str) -> float:
        return float(new[key] / old[key] - 1)

    interval = sweep(
        "interval", "proactive", {hours: {"replan": hours * 3600, "objective": "basic"} for hours in (6, 12, 24)}
    )
    known = sweep("releases", "proactive", {count: {"known": count} for count in (0, 5, 10)})
    split = sweep("share", "hybrid", {share: {"reactive_share": share, "known": 5} for share in shares})
    tenants = sweep("tenants", "hybrid", {count: {"tenants": count, "known": 5} for count in (1, 2, 10)})
    alpha = sweep("alpha", "hybrid", {weight: {"alpha": weight} for weight in (0.5, 0.7, 0.9)})
    hybrid, proactive, lru, auto = alpha[0.5], known[0], replays.run("lru", lease), replays.run("auto", lease)
    adaptive = replays.run("hybrid", lease, known=5, reactive_share="adaptive")
    tight = replays.run("hybrid", lease, known=5, tight=True)
    counts = np.zeros((len(split), len(COUNTS)))
    counts[:, [HITS, COST, DISTANCE]] = [[row["hits"], row["cost"], row["mean_distance"]] for row in split.values()]
    for share, deviation in zip(split, deviations(counts), strict=True):
        found.plot("deviation", f"{lease:.1%} leased", share, deviation)
    hits = np.array([replays.hits_by_quarter_day(lease, share) for share in shares])
    for quarter, best in enumerate(hits.argmax(axis=0)):
        found.plot("hindsight", f"{lease:.1%} leased", 7 + quarter / 4, shares[best])
    compared = {
        "lru": lru,
        "proactive": proactive,
        "hybrid": hybrid,
        "auto": auto,
        "proactive, basic objective": interval[24],
    }
    variants = {"fixed λ": tenants[2], "adaptive λ": adaptive, "tight capacity": tight}
    for group, rows in (("strategy", compared), ("variant", variants)):
        for name, row in rows.items():
            for measure in _MEASURES:
                found.plot(f"{measure} by {group}", name, lease, row[measure] or 0)

    def against(row: Row) -> dict[str, float]:
        return {
            "hits over lru": change(row, lru, "hit_ratio"),
            "traffic under lru": -change(row, lru, "cost"),
            "hits over proactive": change(row, proactive, "hit_ratio"),
            "traffic under proactive": -change(row, proactive, "cost"),
            "migration": -change(row, proactive, "fill_traffic"),
        }

    return against(hybrid) | {
        "daily": -change(interval[24], interval[6], "mean_distance"),
        "aware": -change(proactive, interval[24], "fill_traffic"),
        "accuracy": change(known[10], known[0], "forecast_accuracy"),
        "releases": change(known[5], known[0], "hit_ratio"),
        "share": list(split)[deviations(counts).argmin()],
        "adaptive": 1 - tenants[2]["hits"] / hits.max(axis=0).sum(),
        "tenants": -change(tenants[10], tenants[1], "hit_ratio"),
        "alpha": change(alpha[0.9], alpha[0.5], "hit_ratio"),
        "tight": change(tight, tenants[2], "cost"),
    }, against(auto)


_MEASURES = {
    "hit_ratio": Axis("Hit ratio", units.percent),
    "cost": Axis("Traffic, in titles × hops", from_zero=False),
    "fill_traffic": Axis("Titles loaded into pins"),
    "forecast_accuracy": Axis("Accuracy", units.percent, from_zero=False),
}
_LEASE = Axis("Share of the catalogue leased", units.percent)
_FIGURES = (
    ("4a", "interval", Axis("Hours between replans", steps=[6]), ["forecast_accuracy"]),
    ("4b", "releases", Axis("Titles known each day"), ["forecast_accuracy"]),
    ("7", "interval", Axis("Hours between replans", steps=[6]), ["fill_traffic", "hit_ratio", "cost"]),
    ("10", "releases", Axis("Titles known each day"), ["hit_ratio"]),
    ("11", "share", Axis("λ"), ["hit_ratio", "cost"]),
    ("14 and 17", "variant", _LEASE, ["hit_ratio", "cost"]),
    ("15", "tenants", Axis("Tenants"), ["hit_ratio", "cost"]),
    ("16", "alpha", Axis("α", from_zero=False), ["hit_ratio", "cost", "fill_traffic"]),
    ("9, 18 and 19", "strategy", _LEASE, ["hit_ratio", "cost", "fill_traffic"]),
)
_STEADY = "The stand-in trace has no bursts within a day, so a reactive part has little to add to a good forecast."
_KNOWN = "The stand-in's top titles come and go, but few are wholly new, so history predicts most of them."

STUDY = Study(
    "Claeys et al., Hybrid multi-tenant cache management for virtualized ISP networks, JNCA 68, 2016",
    "auto",
    [
        "The operator's trace isn't public. A synthetic one has its volume, rhythm, daily titles and share of "
        "unseen ones.",
        "SNDlib's GÉANT stands for Fig. 6; its 12 nodes with fewest links are the edges.",
        "The replays' thousands of plans are made by greedy, not by the ILP. Titles are cached whole.",
        f"Fig. 8 times HiGHS in place of CPLEX, on the requests of single intervals, for at most {_ILP_LIMIT} s each.",
        "Fig. 13 takes the best of the fixed λ in each 6 hours. The adaptive λ of Fig. 14 chooses from the past.",
    ],
    "14 days in place of 30, one size of lease, and every other λ",
    {
        "titles": Claim("The trace: titles asked for in a day", "1,012", about(1012), units.number),
        "unseen": Claim("The trace: requests for titles unseen for 3 days", "17.9%", about(0.179)),
        "accuracy": Claim("Better forecast with 10 titles known", "5%", gain_of(0.05), cause=_KNOWN),
        "daily": Claim(
            "Fewer hops with daily replans than with 6-hourly",
            "4.9%",
            gain_of(0.0487),
            cause="The forecast's popularity comes from 3 days whatever the interval, so only its geography gets "
            "noisier.",
        ),
        "aware": Claim(
            "Less migration with the overhead-aware objective",
            "37.5%",
            gain_of(0.375),
            cause="It grows with the lease, and with how often marginal titles change.",
        ),
        "releases": Claim(
            "Higher hit ratio with 5 titles known",
            "17.2%",
            gain_of(0.172),
            cause=_KNOWN + " Known ones get more copies, in place of other titles.",
        ),
        "share": Claim("The best λ by Eq. 12", "0.41", about(PAPERS_SHARE), units.number, _STEADY),
        "adaptive": Claim(
            "Hit ratio lost by a fixed λ against the best in hindsight", "2.9%", loss_of(0.029), cause=_STEADY
        ),
        "tenants": Claim(
            "Hit ratio lost from 1 tenant to 10",
            "4.5%",
            loss_of(0.0454),
            cause="Whole titles don't fit the tenants' slivers of reactive space, where the paper's segments do.",
        ),
        "alpha": Claim("Higher hit ratio at α = 0.9 than at 0.5", "higher", (0, np.inf)),
        "tight": Claim(
            "More traffic when capacity equals the leases",
            "2.7%",
            loss_of(0.0267),
            cause="Greedy makes less of tight capacity than the ILP.",
        ),
        "hits over lru": Claim("Hybrid's hit ratio above LRU's", "43%", gain_of(0.43)),
        "traffic under lru": Claim("Hybrid's traffic below LRU's", "5%", gain_of(0.0535)),
        "hits over proactive": Claim("Hybrid's hit ratio above proactive's", "19%", gain_of(0.188), cause=_STEADY),
        "traffic under proactive": Claim("Hybrid's traffic below proactive's", "7%", gain_of(0.0736), cause=_STEADY),
        "migration": Claim(
            "Hybrid's migration below proactive's",
            "39%",
            gain_of(0.392),
            cause="The pins that the hybrid gives up are the least popular, and few of those repay a fill anyway.",
        ),
    },
    {
        f"{measure} by {across}": Plot(f"Fig. {number}: {measure.replace('_', ' ')}", x, _MEASURES[measure])
        for number, across, x, measures in _FIGURES
        for measure in measures
    }
    | {
        "ilp": Plot("Fig. 8: time to solve the ILP", Axis("Hours between replans", steps=[6]), Axis("Seconds")),
        "deviation": Plot("Fig. 12: deviation from the optimum", Axis("λ"), Axis("Eq. 12", units.percent)),
        "hindsight": Plot("Fig. 13: the best λ in hindsight", Axis("Day", from_zero=False), Axis("λ")),
    },
    run,
    (2, 3),
)
