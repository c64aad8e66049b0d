"""The path computation function of Al-Naday et al. §III: it matches a request to its nearest holder."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cachewright.model.arrays import ORIGIN, Floats, Ints
from cachewright.model.network import Network
from cachewright.routing.routes import Routes
from cachewright.routing.tolled import tolled_costs


class Match(NamedTuple):
    server: int  # A node, or ORIGIN.
    cost: float


class PathComputation:
    """A service point subscribes to the names that it holds, in a scope. A request publishes one."""

    def __init__(self, network: Network, *, tolls: Floats | None = None) -> None:
        """`tolls` are by port."""
        self._costs = Routes(network).costs() if tolls is None else tolled_costs(network, tolls)
        self._subscribers: dict[tuple[str, str], set[int]] = defaultdict(set)

    def subscribe(self, node: int, scope: str, name: str) -> None:
        self._subscribers[scope, name].add(node)

    def servers(self, site: int, scope: str, name: str) -> list[int]:
        """List the subscribers among `nearest_first`."""
        return [node for node in self.nearest_first(site) if node in self._subscribers[scope, name]]

    def publish(self, site: int, scope: str, name: str) -> Match:
        """Match the nearest subscriber, or else the origin, which has everything."""
        server = next(iter(self.servers(site, scope, name)), ORIGIN)
        return Match(server, float(self._costs.origin[site] if server == ORIGIN else self._costs.serve[site, server]))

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
