"""The plan step that the replay and the live caches share: expected traffic in, pins out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cachewright.model.arrays import Floats, Ints, ratio
from cachewright.model.demand import Catalogue, Demand
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.model.trace import Known
from cachewright.placement.fitting import keep_leftovers
from cachewright.placement.interest import edge_caches
from cachewright.placement.method import Options
from cachewright.placement.objective import with_objective
from cachewright.placement.registry import solve
from cachewright.planning.split import Split


class Outlook(NamedTuple):
    """What a plan is made from."""

    traffic: csr_array  # Expected bytes by [item, site].
    known: Known


@dataclass(frozen=True, eq=False)
class Planner:
    problem: Problem  # Its demand and its previous placement are not used.
    split: Split
    method: str
    options: Options
    alpha: float | None = None

    def place(self, outlook: Outlook, previous: Placement, reactive_share: float, fill_charge: float) -> Placement:
        if not self.split.pinned(reactive_share)[0].any():
            return Placement.of()
        problem, items = self._posed(outlook, previous, reactive_share, fill_charge)
        options = self.options
        if options.partition is not None:  # Early on, few sites may have been heard from.
            options = replace(options, regions=min(options.regions, int(edge_caches(problem).sum())))
        if isinstance(options.clusters, np.ndarray):
            options = replace(options, clusters=options.clusters[items])
        if not options.regions:  # No demand is expected at any cache.
            return Placement.of()
        placement = solve(with_objective(problem, self.alpha, basic=False), self.method, options).placement
        return Placement(placement.node, items[placement.item])

    def with_leftovers(self, outlook: Outlook, old: Placement, new: Placement, reactive_share: float) -> Placement:
        """`new`, and those of the `old` pins that there is room for beside it."""
        problem, items = self._posed(outlook, old | new, reactive_share, 0.0)
        placement = keep_leftovers(problem, Placement(new.node, np.searchsorted(items, new.item)))
        return Placement(placement.node, items[placement.item])

    def _posed(self, outlook: Outlook, previous: Placement, share: float, charge: float) -> tuple[Problem, Ints]:
        """Only the items that are known take part, so that not even a tie depends on those still to come."""
        capacity, leases = self.split.pinned(share)
        involved = np.diff(outlook.traffic.indptr) > 0
        involved[previous.item] = True
        items = np.flatnonzero(involved)
        whole, size = self.problem.catalogue, outlook.known.size[items]
        catalogue = Catalogue([""] * len(items), size, whole.tenants, whole.tenant[items], whole.pinnable[items])
        problem = replace(
            self.problem,
            catalogue=catalogue,
            demand=demand_of(outlook.traffic[items], size),
            capacity=capacity,
            leases=leases,
            previous=Placement(previous.node, np.searchsorted(items, previous.item)),
            fill_weight=charge,
        )
        return problem, items


def demand_of(traffic: csr_array, size: Floats) -> Demand:
    traffic.sort_indices()
    item = np.repeat(np.arange(len(size)), np.diff(traffic.indptr))
    requests = ratio(traffic.data, size[item])
    asked = requests > 0
    return Demand(len(size), item[asked], traffic.indices[asked].astype(np.int64), requests[asked], requests[asked])
