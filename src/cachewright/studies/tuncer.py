"""Tuncer et al., Figs. 5 to 10."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from cachewright.evaluation.scores import Evaluation
from cachewright.model import units
from cachewright.model.arrays import Ints, spans
from cachewright.model.demand import Demand
from cachewright.model.network import Topology
from cachewright.model.problem import Problem
from cachewright.placement.method import Options, Solution
from cachewright.placement.partitioned import regional_problems
from cachewright.placement.registry import solve
from cachewright.report.charts import Axis
from cachewright.studies.setting import by_degree, problem_on, shuffled, topology_of, with_link_costs, zipf
from cachewright.studies.study import Claim, Findings, Plot, Run, Study, about, between, gain_of, times

NODES, LINKS, ZIPF, CAPACITY, REGIONS = 110, 146, 1.174, 0.01, 15
WHOLE = ("greedy", "certified", "gps", "parallel")
REGIONAL = [(method, partition) for method in ("gps", "parallel") for partition in ("k-split", "k-medoids")]


class Scores(NamedTuple):
    latency: float
    hit_ratio: float
    stress: float


def run(given: Run) -> Findings:
    rng, found, items = np.random.default_rng(given.seed), Findings(), 3000 if given.quick else 100_000
    topology = _stand_in(rng) if given.topology is None else topology_of(given.topology, 50)
    topology = with_link_costs(topology, rng.uniform(1, 200, len(topology.links)))
    edges = by_degree(topology)[: round(0.8 * len(topology.nodes))]
    origin, ranks = rng.choice(edges, 1), np.arange(items)
    spread = np.ceil(len(edges) / np.sqrt(ranks + 1)).astype(np.int64)
    site = edges[np.concatenate([rng.choice(len(edges), count, replace=False) for count in spread])]

    def problem(capacity: float = CAPACITY, exponent: float = ZIPF, rank: Ints = ranks) -> Problem:
        item = np.repeat(ranks, spread[rank])
        rows = spans((np.cumsum(spread) - spread)[rank], spread[rank])
        demand = Demand.from_rows(items, item, site[rows], (zipf(items, exponent) / spread)[rank][item])
        return problem_on(topology, origin, 100.0, np.full(len(topology.nodes), np.ceil(capacity * items)), demand)

    def record(figure: str, x: float, posed: Problem, plans: dict[str, Solution]) -> dict[str, Scores]:
        scores = {name: _scores(posed, solution) for name, solution in plans.items()}
        for name, solution in plans.items():
            for measure, value in scores[name]._asdict().items():
                found.plot(f"{measure} by {figure}", name, x, value)
            for stat in ("iterations", "messages") if figure in ("regions", "capacity") and name != "certified" else ():
                if stat in solution.stats:
                    found.plot(f"{stat} by {figure}", name, x, solution.stats[stat])
        return scores

    base = problem()
    found.describe(len(topology.nodes), len(topology.links), len(edges), items)
    whole, by_regions = _plans(base, None), {count: _plans(base, count) for count in (2, 4, REGIONS, 40)}
    scored = {count: record("regions", count, base, whole | plans) for count, plans in by_regions.items()}
    usual = whole | by_regions[REGIONS]

    def plans_for(posed: Problem, is_usual: bool) -> tuple[Problem, dict[str, Solution]]:
        return posed, usual if is_usual else _plans(posed, None) | _plans(posed, REGIONS)

    for share in (0.001, CAPACITY, 0.15) if given.quick else (0.001, CAPACITY, 0.05, 0.15):
        record("capacity", share, *plans_for(problem(capacity=share), share == CAPACITY))
    by_skew = {
        z: record("skew", z, *plans_for(problem(exponent=z), z == ZIPF))
        for z in ((0.1, ZIPF) if given.quick else (0.1, 0.8, ZIPF, 2.5))
    }
    changed = {
        share: record("change", share, problem(rank=shuffled(ranks, share, rng)), usual) for share in (0, 0.2, 0.4)
    }

    def iterations(name: str) -> float:
        return usual[name].stats["iterations"]

    reference, regional = scored[REGIONS], "parallel, k-medoids"
    found.claims = {
        "rounds": iterations("parallel"),
        "fewer": iterations("gps") / iterations("parallel"),
        "gps in regions": iterations("gps") / iterations("gps, k-medoids"),
        "gps hits": reference["gps"].hit_ratio,
        "4 regions": scored[4][regional].hit_ratio,
        "40 regions": scored[40][regional].hit_ratio,
        "similar": reference["parallel"].latency / reference["gps"].latency - 1,
        "flat": by_skew[0.1][regional].hit_ratio,
        "change": changed[0.4]["parallel"].stress / changed[0]["parallel"].stress - 1,
    }
    found.ours = {
        "gps hits": reference["certified"].hit_ratio,
        "similar": reference["certified"].latency / reference["gps"].latency - 1,
        "flat": by_skew[0.1]["certified"].hit_ratio,
        "change": changed[0.4]["certified"].stress / changed[0]["certified"].stress - 1,
    }
    return found


def _plans(problem: Problem, regions: int | None) -> dict[str, Solution]:
    if regions is None:
        return {name: solve(problem, name, Options(gap=0.02)) for name in WHOLE}
    return {f"{name}, {how}": solve(problem, name, Options(partition=how, regions=regions)) for name, how in REGIONAL}


def _scores(problem: Problem, solution: Solution) -> Scores:
    """As in the paper, a request is served inside its region or by the origin."""
    region, placement, sums = solution.regions, solution.placement, np.zeros(3)
    for number, part in enumerate([problem] if region is None else regional_problems(problem, region)):
        own, requests = (
            placement if region is None else placement.where(region[placement.node] == number),
            part.demand.requests,
        )
        scores, held = Evaluation(part, own), requests[np.isin(part.demand.item, own.item)].sum()
        sums += [requests.sum() * scores.mean_distance, held, scores.summary()["mean_link_load"] or 0]
    return Scores(*sums)


def _stand_in(rng: np.random.Generator) -> Topology:
    """Points in a plane, joined by their spanning tree and then by the shortest further links."""
    position = rng.uniform(0, 40, (NODES, 2))
    distance = squareform(pdist(position))
    distance[minimum_spanning_tree(distance).nonzero()] = 0
    pairs = np.column_stack(np.triu_indices(NODES, 1))
    links = pairs[np.argsort(np.minimum(distance, distance.T)[tuple(pairs.T)], kind="stable")[:LINKS]]
    return Topology(tuple(map(str, range(NODES))), links, np.ones(LINKS), np.full(LINKS, np.nan), position)


_ACROSS = {
    "regions": (7, Axis("Regions")),
    "capacity": (8, Axis("Each cache's share of the catalogue", units.percent, log=True)),
    "skew": (9, Axis("Zipf exponent")),
    "change": (10, Axis("Share of the ranks permuted", units.percent)),
}
_MEASURES = {
    "latency": Axis("Mean latency, ms"),
    "hit_ratio": Axis("Hit ratio", units.percent),
    "stress": Axis("Mean link load for each request"),
}
_SPREAD = (
    "The paper only cites its function for how many sites ask for an item. With the one here, most items are asked for "
    "at one edge, so a region can hold nearly all of its own."
)

STUDY = Study(
    "Tuncer et al., Scalable Cache Management for ISP-Operated Content Delivery Services, IEEE JSAC 34(8), 2016",
    "certified",
    [
        "topohub lacks Interoute, so a random plane network of its size stands in, unless --topology gives its file.",
        "The item of rank r is asked for at 88 ÷ √r edges. The cores are the fifth of the nodes with most links.",
        "As in the paper, a hit is a request whose item the region holds, even where the origin is nearer.",
        "The origin is 100 ms beyond its edge. certified stops at a gap of 2%.",
    ],
    "3,000 items in place of 100,000, which lowers the counts of iterations and the hit ratios",
    {
        "rounds": Claim(
            "Rounds that parallel takes",
            "about 20",
            about(20),
            units.number,
            "An item falls at once to its next cache with room, where the paper's would wait.",
        ),
        "fewer": Claim(
            "Fewer iterations than GPS",
            "10,000×",
            gain_of(1e4),
            times,
            "GPS takes one for each copy, so the factor follows the catalogue's size.",
        ),
        "gps in regions": Claim("Fewer iterations for GPS in 15 regions", "10×", gain_of(10), times, _SPREAD),
        "gps hits": Claim(
            "Hit ratio of GPS in one domain",
            "100%",
            (0.99, 1),
            cause="A cache stores only what it sees asked for, so those on the way to the origin fill up while "
            "others have room.",
        ),
        "4 regions": Claim("Hit ratio of parallel in 4 regions", "90%", (0.87, 0.93), cause=_SPREAD),
        "40 regions": Claim("Hit ratio of parallel in 40 regions", "87%", (0.84, 0.90), cause=_SPREAD),
        "similar": Claim(
            "Latency of parallel above that of GPS",
            "similar",
            (-np.inf, 0.1),
            cause="A popular item that misses its first cache finds the next ones filled with less popular items.",
        ),
        "flat": Claim(
            "Hit ratio in 15 regions at a Zipf exponent of 0.1", "15% to 20%", between(0.15, 0.2), cause=_SPREAD
        ),
        "change": Claim(
            "Rise in link stress when 40% of the ranks change",
            "about 60%",
            about(0.6),
            cause="An item that changes rank also takes that rank's edges, so its one copy is then far away.",
        ),
    },
    {
        f"{stat} by {across}": Plot(f"Fig. {number}: {stat}", _ACROSS[across][1], Axis(stat.capitalize(), log=True))
        for number, stat in ((5, "iterations"), (6, "messages"))
        for across in ("regions", "capacity")
    }
    | {
        f"{measure} by {across}": Plot(f"Fig. {number}: {measure.replace('_', ' ')}", x, y)
        for across, (number, x) in _ACROSS.items()
        for measure, y in _MEASURES.items()
    },
    run,
    (2, 2),
)
