"""The path computation function of Al-Naday et al. §III: it matches a request to its nearest holder."""

import numpy as np
from scipy.sparse import csr_array

from cachewright.model.arrays import Floats, Ints
from cachewright.model.network import Network
from cachewright.routing.routes import Routes
from cachewright.routing.tolled import tolled_costs


class PathComputation:
    def __init__(self, network: Network, *, tolls: Floats | None = None) -> None:
        """`tolls` are by port."""
        self._costs = Routes(network).costs() if tolls is None else tolled_costs(network, tolls)

    def nearest_first(self, site: int) -> list[int]:
        """List the nodes that are no further than the origin, nearest first; of equals, the site's own first."""
        cost, to_origin, home = self._costs.serve[site], self._costs.origin[site], self._costs.home[site]
        near = np.flatnonzero((cost <= to_origin) & (cost < np.inf)).tolist()
        return sorted(near, key=lambda node: (cost[node], node != home, node))

    def distances(self, nodes: Ints) -> tuple[Floats, Floats]:
        """Return what matching among these points goes by: costs by [site, server], and from each to the origin."""
        return self._costs.serve[np.ix_(nodes, nodes)], self._costs.fill[nodes]


def first_crossings(arcs: csr_array, group: Ints) -> csr_array:
    """Merge each group's routes into a multicast tree. Of `arcs` by [route, arc], each stays with its first route."""
    rows = arcs.tocoo()
    first = np.unique(group[rows.row] * arcs.shape[1] + rows.col, return_index=True)[1]
    return csr_array((np.ones(len(first)), (rows.row[first], rows.col[first])), shape=arcs.shape)
