"""Adding copies in a given order, for as long as they fit."""

from dataclasses import replace

import numpy as np

from cachewright.model.arrays import Bools, Floats, Ints
from cachewright.model.compiled import kernel
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem


def add_in_order(problem: Problem, placement: Placement, node: Ints, item: Ints) -> Placement:
    """Add each distinct (node, item) in turn, passing over those that would break a limit."""
    catalogue = problem.catalogue
    wanted = catalogue.pinnable[item] & (problem.capacity[node] > 0) & ~placement.holds(node, item)
    node, item = node[wanted], item[wanted]
    fits = first_fit(
        node,
        catalogue.tenant[item],
        catalogue.size[item],
        ~problem.previous.holds(node, item),
        problem.capacity - problem.space_by_node(placement),
        problem.leases - problem.space_by_tenant(placement),
        float(problem.fill_budget - problem.loaded(placement)),
    )
    return placement | Placement.of(node[fits], item[fits])


def keep_leftovers(problem: Problem, placement: Placement) -> Placement:
    """Leave previous copies in space that nothing else wants: deleting them would gain nothing."""
    if not len(problem.previous):
        return placement
    return add_in_order(problem, placement, problem.previous.node, problem.previous.item)


def share_of(problem: Problem, share: float) -> Problem:
    """With this share of each lease and of the fill budget."""
    limits = np.append(problem.leases, problem.fill_budget)
    limits[np.isfinite(limits)] *= share
    return replace(problem, leases=limits[:-1], fill_budget=float(limits[-1]))


@kernel
def first_fit(node: Ints, tenant: Ints, size: Floats, new: Bools, room: Floats, lease: Floats, budget: float) -> Bools:
    fits = np.zeros(len(node), dtype=np.bool_)
    for copy in range(len(node)):
        loaded = size[copy] if new[copy] else 0.0
        if size[copy] <= room[node[copy]] and size[copy] <= lease[tenant[copy]] and loaded <= budget:
            fits[copy] = True
            room[node[copy]] -= size[copy]
            lease[tenant[copy]] -= size[copy]
            budget -= loaded
    return fits
