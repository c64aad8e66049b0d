"""What each cache sees of the demand, in Tuncer et al.'s model (§III-A), and the ranking that is built from it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cachewright.errors import InputError
from cachewright.model.arrays import NONE, ORIGIN, Bools, Floats, Ints, starts, totals
from cachewright.model.costs import nearest_homes
from cachewright.model.problem import Problem
from cachewright.routing.routes import Routes


class Ranking(NamedTuple):
    """The paper's structure T."""

    items: Ints  # Those asked for, the most popular first.
    start: Ints  # Item i is wanted at cache[start[i]:start[i + 1]], the keenest first.
    cache: Ints


def first_caches(problem: Problem) -> Ints:
    """For each site, its home if that has capacity, or else its nearest cache; NONE if there is none."""
    costs, has_cache = problem.costs, problem.capacity > 0
    nearest = nearest_homes(np.where(has_cache, costs.serve, np.inf))
    return np.where((costs.home != NONE) & has_cache[costs.home], costs.home, nearest)


def edge_caches(problem: Problem) -> Bools:
    """By node: the caches at which requests start. The others are core caches."""
    return np.isin(np.arange(len(problem.capacity)), first_caches(problem)[problem.demand.active_sites])


def seen_requests(problem: Problem) -> csr_array:
    """[node, item]. An edge cache sees its own sites' requests; a core cache, those that pass it toward the origin."""
    costs, demand, sites = problem.costs, problem.demand, problem.demand.active_sites
    first = first_caches(problem)[sites]
    sees = np.zeros(costs.serve.shape, dtype=np.bool_)
    if problem.network is None:
        sees[sites] = costs.serve[sites] <= costs.origin[sites, None]
    else:
        route, reached, _ = Routes(problem.network).steps(sites, np.full(len(sites), ORIGIN))
        sees[sites[route], reached] = True
    sees &= (problem.capacity > 0) & ~edge_caches(problem)
    sees[sites[first != NONE], first[first != NONE]] = True
    wanted = problem.catalogue.pinnable[demand.item]
    rows = demand.requests[wanted], (demand.site[wanted], demand.item[wanted])
    return csr_array(csr_array(sees.T * 1.0) @ csr_array(rows, shape=(len(costs.sites), demand.item_count)))


def rank(cache: Ints, item: Ints, requests: Floats, at_edge: Bools, item_count: int) -> Ranking:
    """From rows of what each cache sees. An item's popularity counts only edges, since cores see the same again."""
    popularity = totals(item[at_edge], requests[at_edge], item_count)
    # Equal interest is common, and by number the first caches would get every such item.
    scattered = ((item + 1) * 2_654_435_761 % 1_000_003 + 1) * (cache + 1) * 40_503 % 1_000_003
    order = np.lexsort((scattered, -requests, item))
    items = np.argsort(-popularity, kind="stable")[: np.count_nonzero(popularity)]
    return Ranking(items, starts(item, item_count), cache[order])


def refuse_fill_budget(problem: Problem, method: str) -> None:
    if np.isfinite(problem.fill_budget):
        raise InputError(
            f"method {method} can't keep to fill_budget: it plans afresh, with no regard to what the caches hold. "
            "Remove fill_budget, or use certified, greedy or holistic."
        )
