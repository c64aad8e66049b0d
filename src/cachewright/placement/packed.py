"""A problem as the plain arrays that compiled kernels take. Only the nodes with capacity count as caches."""

from typing import NamedTuple

import numpy as np

from cachewright.model.arrays import NONE, Floats, Ints, spans, starts
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem


class Caches(NamedTuple):
    distance: Floats  # [site, cache], and never more than to the origin.
    origin: Floats  # Per site.
    fill: Floats  # The charge for each unit newly loaded.


class Items(NamedTuple):
    start: Ints  # Item i has the rows start[i] to start[i + 1] of `site` and `weight`.
    site: Ints
    weight: Floats
    size: Floats  # Infinite for an item that may not be pinned, which thus fits nowhere.
    tenant: Ints
    held_start: Ints  # Item i is already on the caches held[held_start[i]:held_start[i + 1]].
    held: Ints

    def take(self, chosen: Ints) -> "Items":
        start, rows = take_lists(self.start, chosen)
        held_start, held = take_lists(self.held_start, chosen)
        size, tenant = self.size[chosen], self.tenant[chosen]
        return Items(start, self.site[rows], self.weight[rows], size, tenant, held_start, self.held[held])


class Room(NamedTuple):
    """Space that is left. Kernels use it up in place."""

    cache: Floats
    lease: Floats
    budget: Floats  # One number: what may still be loaded.


class Packed:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        costs, demand, catalogue = problem.costs, problem.demand, problem.catalogue
        self.node: Ints = np.flatnonzero(problem.capacity > 0)
        self._cache = np.full(len(problem.capacity), NONE)
        self._cache[self.node] = np.arange(len(self.node))
        distance = np.ascontiguousarray(np.minimum(costs.serve[:, self.node], costs.origin[:, None]))
        fill = problem.fill_weight * costs.fill[self.node] if problem.fill_weight else np.zeros(len(self.node))
        self.caches = Caches(distance, costs.origin.copy(), fill)
        size = np.where(catalogue.pinnable, catalogue.size, np.inf)
        # Copies, so that a whole problem and a shard of one have the same types and share compiled code.
        rows = demand.start.copy(), demand.site.copy(), demand.weighted.copy()
        self.items = Items(*rows, size, catalogue.tenant.copy(), *self.lists(problem.previous))

    def lists(self, placement: Placement) -> tuple[Ints, Ints]:
        """The caches that hold each item, as offsets and caches."""
        on_caches = placement.where(self._cache[placement.node] != NONE)
        return starts(on_caches.item, len(self.problem.catalogue)), self._cache[on_caches.node]

    def placement(self, cache: Ints, item: Ints) -> Placement:
        return Placement.of(self.node[cache], item)

    def room(self, placement: Placement) -> Room:
        problem = self.problem
        return Room(
            (problem.capacity - problem.space_by_node(placement))[self.node],
            problem.leases - problem.space_by_tenant(placement),
            np.array([problem.fill_budget - problem.loaded(placement)]),
        )


def take_lists(start: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """Of lists stored end to end, the chosen ones: their new offsets, and where their entries were."""
    length = start[chosen + 1] - start[chosen]
    return np.concatenate([[0], np.cumsum(length)]), spans(start[chosen], length)
