"""Gkatzikis et al., Figs. 3 to 9."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from cachewright.evaluation.scores import Evaluation
from cachewright.model import units
from cachewright.model.arrays import Ints
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.clustered.method import find_clusters
from cachewright.placement.method import Options
from cachewright.placement.registry import solve
from cachewright.report.charts import Axis
from cachewright.routing.paths import shortest_paths
from cachewright.studies.setting import dense_demand, problem_on, shuffled, topology_of, zipf
from cachewright.studies.study import Claim, Findings, Plot, Run, Study, about, gain_of, loss_of

LEVELS = {"uncoordinated": 0.0, "coordinated 50%": 0.5}
SCHEMES = ("item level", "euclidean", "k-split", *LEVELS, "certified")


class Point(NamedTuple):
    per_cluster: int = 5
    capacity: float = 0.1
    zipf: float = 0.8
    change: float = 0.5


class Outcome(NamedTuple):
    stale: float  # The mean link's load while the new plan is computed, and after.
    fresh: float
    computations: float


def run(given: Run) -> Findings:
    found, items, latency = Findings(), 1000 if given.quick else 5000, 0.5
    topology = topology_of(given.topology or "topozoo/Surfnet", 10)
    nodes, origin = len(topology.nodes), np.array([shortest_paths(topology).most_central()])
    noise = np.random.default_rng(given.seed).lognormal(0, 1, (nodes, items))
    ranks = (np.arange(1, items + 1) * noise).argsort(axis=1).argsort(axis=1)

    @cache
    def problem(capacity: float, exponent: float, change: float) -> Problem:
        rng = np.random.default_rng([given.seed, 1])
        demand = dense_demand(100 * zipf(items, exponent)[[shuffled(own, change, rng) for own in ranks]])
        return problem_on(topology, origin, 1.0, np.full(nodes, capacity * items), demand)

    @cache
    def clusters(clustering: str, per_cluster: int, exponent: float) -> Ints:
        return find_clusters(problem(0.1, exponent, 0), clustering, items // per_cluster)

    @cache
    def planned(scheme: str, point: Point) -> tuple[Placement, float]:
        method, options = {"item level": "greedy", "certified": "certified"}.get(scheme, "partial"), Options(gap=0.02)
        if scheme in ("euclidean", "k-split"):
            method, options = "clustered", Options(clusters=clusters(scheme, point.per_cluster, point.zipf))
        solution = solve(problem(*point[1:]), method, replace(options, coordination=LEVELS.get(scheme, 1)))
        return solution.placement, solution.stats.get("computations", 0)

    @cache
    def outcome(scheme: str, point: Point) -> Outcome:
        point = point if scheme in ("euclidean", "k-split") else point._replace(per_cluster=1)
        (old, _), (new, computations) = planned(scheme, point._replace(change=0)), planned(scheme, point)
        stale, fresh = (Evaluation(problem(*point[1:]), each).summary()["mean_link_load"] or 0 for each in (old, new))
        return Outcome(stale, fresh, computations)

    def waiting(scheme: str, point: Point, share: float) -> float:
        return min(share * outcome(scheme, point).computations / outcome("item level", Point()).computations, 1)

    def stress(scheme: str, point: Point = Point(), share: float = latency) -> float:  # noqa: B008 - it is immutable.
        """Eqs. 1 to 3."""
        stale, fresh, _ = outcome(scheme, point)
        return fresh + waiting(scheme, point, share) * (stale - fresh)

    found.describe(nodes, len(topology.links), nodes, items)
    sizes = (100, 20, 5, 2)
    sweeps = {
        "clusters": [(items / size, Point(per_cluster=size), latency) for size in sizes],
        "capacity": [(share, Point(capacity=share), latency) for share in (0.01, 0.05, 0.1, 0.2)[given.quick :]],
        "latency": [(share, Point(), share) for share in (0, 0.25, 0.5, 0.75, 1)],
        "skew": [(z, Point(zipf=z), latency) for z in (0.4, 0.8, 1.5)],
        "change": [(share, Point(change=share), latency) for share in (0, 0.2, 0.5, 0.8)],
    }
    for scheme in SCHEMES:
        for figure, points in sweeps.items():
            for x, point, share in points:
                found.plot(figure, scheme, x, stress(scheme, point, share))
    for scheme in ("item level", "euclidean"):
        (stale, fresh, _), ready = outcome(scheme, Point()), 12 * waiting(scheme, Point(), latency)
        for hour, load in ((0, stale), (round(ready, 2), stale), (round(ready, 2) + 0.01, fresh), (12, fresh)):
            found.plot("period", scheme, hour, load)
    counts, loads = items / np.array(sizes), [outcome("euclidean", Point(per_cluster=size)).fresh for size in sizes]
    slope, level = np.polyfit(np.log(counts), np.log(loads), 1)
    for count, load in zip(counts, loads, strict=True):
        found.plot("power", "euclidean", count, load)
        found.plot("power", "fitted power law", count, np.exp(level) * count**slope)

    gains = [
        1 - stress("euclidean", Point(per_cluster=size)) / stress("k-split", Point(per_cluster=size)) for size in sizes
    ]
    found.claims = {
        "least": min(gains),
        "most": max(gains),
        "free": stress("euclidean", share=0) / stress("item level", share=0) - 1,
        "computation": 1 - outcome("euclidean", Point()).computations / outcome("item level", Point()).computations,
        "in all": 1 - stress("euclidean") / stress("item level"),
        "exponent": -slope,
    }
    found.ours = {
        "free": stress("certified", share=0) / stress("item level", share=0) - 1,
        "in all": 1 - stress("certified") / stress("item level"),
    }
    return found


_STRESS = Axis("Mean link stress, items/s", from_zero=False)
_STALE = "The clusters are made before the ranks change, and each node's ranks change on their own, so like items part."

STUDY = Study(
    "Gkatzikis et al., Low complexity content replication through clustering in Content-Delivery Networks, "
    "Computer Networks, 2017",
    "certified",
    [
        "The paper names no network; Surfnet has its 50 nodes. The origin is a hop beyond the most central one.",
        "Its defaults are in figures that the text lacks: here a = 0.5, t = 0.5 and z = 0.8.",
        "A node's ranking is the global one, with each rank multiplied by log-normal noise of σ = 1.",
        "Compute times follow the paper's model of a naive greedy. certified is counted as instant: it takes seconds.",
    ],
    "1,000 items in place of 5,000",
    {
        "least": Claim("Less link stress than k-split, at the least", "22%", gain_of(0.22), cause=_STALE),
        "most": Claim("Less link stress than k-split, at the most", "52%", gain_of(0.52), cause=_STALE),
        "free": Claim("More link stress than item level, when computing is free", "12%", loss_of(0.12), cause=_STALE),
        "computation": Claim("Less computation than item level", "96%", (0.95, 1)),
        "in all": Claim(
            "Less link stress than item level, computing included", "almost 10%", gain_of(0.1), cause=_STALE
        ),
        "exponent": Claim(
            "Exponent of the power law in the number of clusters",
            "0.062",
            about(0.062),
            units.number,
            "The paper's is for one unstated setting.",
        ),
    },
    {
        "power": Plot("Fig. 3: traffic after the update", Axis("Clusters", log=True), _STRESS),
        "period": Plot("Fig. 4: one period", Axis("Hours"), _STRESS),
        "clusters": Plot("Fig. 5: clusters", Axis("Clusters", log=True), _STRESS),
        "capacity": Plot("Fig. 6: capacity", Axis("Each cache's share of the catalogue", units.percent), _STRESS),
        "latency": Plot(
            "Fig. 7: compute latency", Axis("Share of the period that item level takes", units.percent), _STRESS
        ),
        "skew": Plot("Fig. 8: popularity", Axis("Zipf exponent"), _STRESS),
        "change": Plot("Fig. 9: popularity change", Axis("Share of the ranks permuted", units.percent), _STRESS),
    },
    run,
    (2, 3),
)
