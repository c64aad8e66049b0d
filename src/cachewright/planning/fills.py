"""From where each new pin is loaded, and when."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cachewright.model.arrays import ORIGIN, Bools, Floats, Ints, starts, totals
from cachewright.model.clock import DAY, Window
from cachewright.model.compiled import kernel
from cachewright.model.costs import Costs
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.routing.paths import shortest_paths

_SKIPPED = -2


class Fills(NamedTuple):
    node: Ints
    item: Ints
    size: Floats  # What must be fetched.
    source: Ints  # A node, or ORIGIN.
    cost: Floats
    begin: Floats  # On the window's clock.
    end: Floats


@dataclass(frozen=True)
class FillLimits:
    window: Window = Window()  # noqa: RUF009 - it is immutable.
    rate: float = np.inf  # Bytes per second into each cache.


def peer_costs(problem: Problem) -> Floats:
    """[node, peer]. Without a topology, a cache's costs are those of the site of its name, if there is one."""
    if problem.network is not None:
        return shortest_paths(problem.network.topology).distance
    costs = problem.costs
    between = np.full((len(costs.nodes), len(costs.nodes)), np.inf)
    for site, home in enumerate(costs.home.tolist()):
        if home >= 0 and costs.sites[site].casefold() == costs.nodes[home].casefold():
            between[home] = costs.serve[site]
    return between


class Wanted(NamedTuple):
    """Loads, the most useful item first and each item's together."""

    node: Ints
    item: Ints
    size: Floats
    from_peer: Bools  # Whether a peer may be its source.


def schedule_fills(
    wanted: Wanted,
    held: Placement,
    costs: Costs,
    between: Floats,
    limits: FillLimits,
    period: tuple[float, float],
    budget: float,
) -> tuple[Fills, Bools]:
    """The loads that end within the period and the budget, each from the nearest copy, and which of `wanted` they are.

    Without a rate cap, loads are spread evenly over the window; with no window either, they take no time.
    """
    opens, closes = limits.window.open_seconds(period).tolist()
    rate = np.full(len(costs.nodes), limits.rate)
    paced = np.isinf(limits.rate) and limits.window.length < DAY and closes > opens
    if paced:
        seconds = min(closes - opens, limits.window.length) * (1 - 1e-6)
        rate = np.maximum(totals(wanted.node, wanted.size, len(rate)) / seconds, 1e-300)
    holders = starts(held.item, max(wanted.item.max(initial=0), held.item.max(initial=0)) + 1), held.node
    deadline = closes - opens if closes > opens else -1.0
    source, cost, begin, end = _schedule(
        wanted, *holders, costs.fill, between, rate, deadline, float(budget), not paced
    )
    done = source != _SKIPPED
    loads = wanted.node[done], wanted.item[done], wanted.size[done], source[done]
    return Fills(*loads, cost[done] * wanted.size[done], opens + begin[done], opens + end[done]), done


@kernel
def _schedule(
    wanted: Wanted,
    first_holder: Ints,
    holder: Ints,
    to_origin: Floats,
    between: Floats,
    rate: Floats,
    deadline: float,
    budget: float,
    may_wait: bool,
) -> tuple[Ints, Floats, Floats, Floats]:
    """An item's copies are loaded cheapest first, and each may then feed the others: Prim's spanning tree."""
    count = len(wanted.node)
    source, cost = np.full(count, ORIGIN), to_origin[wanted.node]
    begin, end, waiting = np.zeros(count), np.zeros(count), np.ones(count, dtype=np.bool_)
    free_at = np.zeros(len(rate))
    first = 0
    while first < count:
        item, last = wanted.item[first], first
        while last < count and wanted.item[last] == item:
            for peer in holder[first_holder[item] : first_holder[item + 1]]:
                if wanted.from_peer[last] and between[wanted.node[last], peer] < cost[last]:
                    source[last], cost[last] = peer, between[wanted.node[last], peer]
            last += 1
        for _ in range(first, last):
            load = -1
            for other in range(first, last):
                if waiting[other] and (load < 0 or cost[other] < cost[load]):
                    load = other
            node, waiting[load] = wanted.node[load], False
            begin[load] = max(begin[load], free_at[node])
            end[load] = begin[load] + wanted.size[load] / rate[node]
            if end[load] > deadline or wanted.size[load] > budget or np.isinf(cost[load]):
                source[load] = _SKIPPED
                continue
            free_at[node], budget = end[load], budget - wanted.size[load]
            for other in range(first, last):
                near = between[wanted.node[other], node]
                # Waiting for the peer to finish must not cost a paced cache the end of its window.
                in_time = may_wait or end[load] <= free_at[wanted.node[other]]
                if waiting[other] and wanted.from_peer[other] and near < cost[other] and in_time:
                    source[other], cost[other], begin[other] = node, near, end[load]
        first = last
    return source, cost, begin, end
