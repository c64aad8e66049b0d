"""Al-Naday et al., Figs. 3 to 5."""

import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np

from cachewright.evaluation.multicast import multicast_gain
from cachewright.model import units
from cachewright.model.arrays import Floats, Ints
from cachewright.model.multicast import Multicast
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.report.charts import Axis
from cachewright.routing.mapping import nearest_of, remapped
from cachewright.routing.paths import shortest_paths
from cachewright.siting.question import Question
from cachewright.siting.roles import Roles, choose_sites
from cachewright.studies.setting import dense_demand, problem_on, topology_of, zipf
from cachewright.studies.study import Claim, Findings, Plot, Run, Study, about, between, gain_of, times

ITEMS, SECONDS, DEMAND = 1000, 900.0, 70e9 / 8
PAPERS, CATCHMENTS = ("swing", "pop", "cls"), (0.1, 1, 10)
_NONE = np.zeros(0, dtype=np.int64)


def run(given: Run) -> Findings:
    rng, found = np.random.default_rng(given.seed), Findings()
    topology = topology_of(given.topology or "topozoo/Geant2012", 16)
    nodes, distance = len(topology.nodes), shortest_paths(topology).distance
    population, popularity = rng.lognormal(0, 1, nodes), zipf(ITEMS, 0.8)
    population, size = population / population.sum(), rng.choice([20e6, 40e6, 60e6], ITEMS)
    demand = dense_demand(np.outer(population, popularity) * DEMAND * SECONDS / (popularity @ size))
    counts, seen = (2, 8) if given.quick else (2, 4, 6, 8), defaultdict[tuple[str, str], list[float]](list)

    found.describe(nodes, len(topology.links), nodes, ITEMS)

    def sited(method: str, origins: int, edges: int) -> Roles:
        question = Question(
            topology, population, origins + edges, np.ones(nodes, np.bool_), _NONE, _NONE, int(rng.integers(2**31))
        )
        return choose_sites(question, method, origins, Roles(_NONE, _NONE), Roles(_NONE, _NONE)).roles

    for method, origins, edges in itertools.product((*PAPERS, "optimal"), counts, counts):
        roles = sited(method, origins, edges)
        capacity = np.isin(np.arange(nodes), roles.edges) * size.sum() / 2 * population / population.max()
        problem = problem_on(topology, roles.origins, 0.0, capacity, demand)
        problem = replace(problem, catalogue=replace(problem.catalogue, size=size))
        placement = _cached_at_random(roles.edges, capacity, size, popularity, rng)
        mapped = {"fCDN": remapped(problem, "service-point")}
        for count in (2, 8):
            assert problem.network is not None
            resolver = nearest_of(problem.network, sited(method, count, 0).origins)
            mapped[f"DNS, {count} resolvers"] = remapped(
                replace(problem, network=replace(problem.network, resolver=resolver)), "dns"
            )
        for name, each in mapped.items():
            assert each.network is not None
            hops, loads = (
                distance[np.arange(nodes), each.network.entry],
                _backhaul(each, placement, CATCHMENTS if name == "fCDN" else ()),
            )
            seen[f"local, {name}", method].append(population[hops == 0].sum())
            for length in range(7):
                found.plot(
                    "paths by method" if name == "fCDN" else "", method, length, population[hops <= length].sum()
                )
                found.plot("paths" if method in PAPERS else "", name, length, population[hops <= length].sum())
            for catchment, load in loads.items():
                seen[f"gain {catchment}", method] += [loads[0] / load] * (name == "fCDN")
                for figure, x in (("origins", origins), ("edges", edges)) if method in PAPERS else ():
                    found.plot(f"backhaul by {figure}", f"{name}, τ = {catchment} s" if catchment else name, x, load)
            seen["hops", method] += [population @ hops] * (name == "fCDN")
        held = (origins + size[placement.item].sum() / size.sum()) / (origins + edges)
        found.plot("storage" if method in PAPERS else "", f"{origins} origins", edges, held)
        seen["held", method] += [held] * ((origins, edges) == (2, 8))

    def mean(key: str, methods: tuple[str, ...] = PAPERS) -> float:
        return float(np.mean([seen[key, method] for method in methods]))

    def claims(methods: tuple[str, ...], best: str) -> dict[str, float]:
        with_dns = (mean("local, DNS, 2 resolvers", methods) + mean("local, DNS, 8 resolvers", methods)) / 2
        return {
            "local": mean("local, fCDN", methods) / with_dns,
            "gain 0.1": mean("gain 0.1", methods),
            "gain 1": mean("gain 1", methods),
            "swing": 1 - mean("hops", (best,)) / mean("hops", ("pop", "cls")),
            "held": mean("held", methods),
        }

    found.claims, found.ours = claims(PAPERS, "swing"), claims(("optimal",), "optimal")
    return found


def _cached_at_random(
    edges: Ints, capacity: Floats, size: Floats, popularity: Floats, rng: np.random.Generator
) -> Placement:
    orders = [rng.choice(ITEMS, ITEMS, replace=False, p=popularity) for _ in edges]
    held = [order[np.cumsum(size[order]) <= capacity[edge]] for edge, order in zip(edges, orders, strict=True)]
    return Placement.of(np.repeat(edges, [len(items) for items in held]), np.concatenate(held))


def _backhaul(problem: Problem, placement: Placement, catchments: tuple[float, ...]) -> dict[float, float]:
    """Bits per second over all links, by the catchment interval."""
    gains = {
        each: multicast_gain(problem, placement, Multicast(each), np.full(ITEMS, SECONDS)) for each in (0, *catchments)
    }
    return {each: float(8 * gain.multicast.sum() / SECONDS) for each, gain in gains.items()}


_SHARE, _RATE = Axis("Share of the requests", units.percent), Axis("Backhaul", lambda bits: units.scaled(bits, "bit/s"))
_RATES = "The gain follows the rate of requests, which the paper gives only through populations that aren't public."

STUDY = Study(
    "Al-Naday et al., fCDN: A Flexible and Efficient CDN Infrastructure without DNS Redirection or Content Reflection",
    "optimal",
    [
        "The LandScan populations aren't available, so each node's is drawn from a log-normal law with σ = 1.",
        "The paper's 70 Gbit/s is taken as requests for its items of 20 to 60 MB, about 220 a second.",
        "An edge at the most populous node would hold half of the catalogue, and others in proportion.",
        "A path is the way from a client to its service point. Groups are counted by the corrected Eq. 17.",
    ],
    "only 2 and 8 origins and edges, and fewer seeds",
    {
        "local": Claim(
            "More requests served at their own node than with DNS",
            "2× to 4×",
            between(2, 4),
            times,
            "Resolvers and service points are drawn by the same rule, so they often share nodes.",
        ),
        "gain 0.1": Claim("Multicast gain at τ = 0.1 s", "about 1.25×", (1.1875, 1.3125), times, _RATES),
        "gain 1": Claim("Multicast gain at τ = 1 s", "1.4× to 1.8×", between(1.4, 1.8), times, _RATES),
        "swing": Claim(
            "Shorter mean path with Swing than with Pop and Cls",
            "significantly shorter",
            gain_of(0.1),
            cause="Swing ignores where the demand is, and Pop follows it.",
        ),
        "held": Claim(
            "Share of what is advertised that is held, with 2 origins and 8 edges",
            "about 40%",
            about(0.4),
            cause="The paper doesn't give the size of the largest edge.",
        ),
    },
    {
        "paths": Plot("Fig. 3: paths by mapping", Axis("Hops, at most"), _SHARE),
        "paths by method": Plot("Fig. 3: paths in fCDN by siting method", Axis("Hops, at most"), _SHARE),
        "backhaul by origins": Plot("Fig. 4: backhaul by origins", Axis("Origins", steps=[2]), _RATE),
        "backhaul by edges": Plot("Fig. 4: backhaul by edges", Axis("Edges", steps=[2]), _RATE),
        "storage": Plot(
            "Fig. 5: storage", Axis("Edges", steps=[2]), Axis("Held, of what is advertised", units.percent)
        ),
    },
    run,
    (2, 20),
)
