"""Any method, run on each region by itself (Tuncer et al. §IV)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cachewright.evaluation.cost import cost_of
from cachewright.model.arrays import NONE, Ints
from cachewright.model.demand import Demand
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.fitting import share_of
from cachewright.placement.interest import first_caches
from cachewright.placement.method import Method, Options, Solution
from cachewright.placement.regions import find_regions
from cachewright.workers.pool import IN_TURN, Threads


def partitioned(problem: Problem, method: Method, options: Options) -> Solution:
    """Regions don't talk, so each gets a share of every lease, and of the fill budget, by its capacity."""
    assert options.partition is not None
    region, workers = find_regions(problem, options.partition, options.regions), options.workers
    parts = list(regional_problems(problem, region))
    alone = replace(options, workers=IN_TURN, prices=None, on_progress=Options.on_progress)
    alone = alone if isinstance(workers, Threads) else replace(alone, interrupted=Options.interrupted)
    solutions = workers.gather([workers.submit(method, part, alone) for part in parts])
    copies = [solution.placement for solution in solutions]
    stats = {
        key: (max if key in ("iterations", "turns") else sum)(solution.stats.get(key, 0) for solution in solutions)
        for key in ("iterations", "turns", "messages", "bytes", "update_bytes", "computations")
        if any(key in solution.stats for solution in solutions)
    }
    stats["regional_cost"] = sum(map(cost_of, parts, copies))
    placement = Placement.of(*(np.concatenate([getattr(own, key) for own in copies]) for key in ("node", "item")))
    ends = [solution.stopped for solution in solutions if solution.stopped in ("interrupted", "time_limit")]
    return Solution(placement, stats=stats, stopped=min(ends, default=None), regions=region)


def regional_problems(problem: Problem, region: Ints) -> Iterator[Problem]:
    """A site belongs to the region of its cache. In each, a request is served inside the region or by the origin."""
    first, demand = first_caches(problem), problem.demand
    row_region = np.where(first == NONE, 0, region[first])[demand.site]
    for own in range(region.max() + 1):
        rows, capacity = row_region == own, np.where(region == own, problem.capacity, 0)
        yield replace(
            share_of(problem, float(capacity.sum() / problem.capacity.sum())),
            capacity=capacity,
            demand=Demand(
                demand.item_count, demand.item[rows], demand.site[rows], demand.requests[rows], demand.weighted[rows]
            ),
            previous=problem.previous.where(region[problem.previous.node] == own),
        )
