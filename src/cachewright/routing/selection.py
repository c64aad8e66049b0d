"""Server selection: where each site's requests for each item are served."""

import numpy as np

from cachewright.model.arrays import ORIGIN, Floats, Ints, starts
from cachewright.model.compiled import kernel
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem


def select_servers(problem: Problem, placement: Placement) -> tuple[Ints, Floats]:
    """For each row of the demand, the node with the nearest copy or else ORIGIN, and the cost of getting there.

    A tie between a copy and the origin goes to the copy. Between copies it goes to the site's own, then the first.
    """
    costs, demand = problem.costs, problem.demand
    server, distance = np.full(len(demand), ORIGIN), costs.origin[demand.site]
    first_copy = starts(placement.item, demand.item_count)
    _nearest(demand.item, demand.site, first_copy, placement.node, costs.serve, costs.home, server, distance)
    return server, distance


@kernel
def _nearest(
    item: Ints, site: Ints, first_copy: Ints, holder: Ints, serve: Floats, home: Ints, server: Ints, distance: Floats
) -> None:
    for row in range(len(item)):
        for copy in range(first_copy[item[row]], first_copy[item[row] + 1]):
            node = holder[copy]
            cost = serve[site[row], node]
            if cost < distance[row] or (cost == distance[row] and (server[row] == ORIGIN or node == home[site[row]])):
                server[row], distance[row] = node, cost
