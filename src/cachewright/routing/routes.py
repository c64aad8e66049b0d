"""The way from a site to a copy or to the origin, with parents taken into account."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from cachewright.model.arrays import NONE, ORIGIN, Bools, Floats, Ints
from cachewright.model.costs import Costs
from cachewright.model.network import Network, depths
from cachewright.routing.paths import shortest_paths


class Routes:
    """A request starts at its site's home: the site, or the first of its parents that has a cache.

    From there it takes the shortest path to a copy. To the origin it goes through every parent in turn, and from
    the last of them to the nearest of the network's `origins`, its gateway.

    With a mapping, a site's requests first go to its entry, and from there as that node's own would. A cache's own
    fetches are not `mapped`.

    An arc is one direction of a link: arc 2k carries content from `links[k, 0]` to `links[k, 1]`, and 2k + 1 back.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.paths = shortest_paths(network.topology)
        distance, parent = self.paths.distance, network.parent
        nodes = np.arange(len(parent))
        self.gateway: Ints = network.origins[distance[:, network.origins].argmin(axis=1)]
        self.to_origin: Floats = distance[nodes, self.gateway] + network.origin_cost
        self.home: Ints = nodes.copy()
        self.to_home: Floats = np.zeros(len(nodes))
        self.exit: Ints = self.gateway.copy()  # The gateway at the end of each node's way to the origin.
        self.entry: Ints = nodes if network.entry is None else network.entry
        for node in np.argsort(depths(parent), kind="stable"):
            if (above := parent[node]) != NONE:
                self.to_origin[node] = distance[node, above] + self.to_origin[above]
                self.exit[node] = self.exit[above]
                if not network.has_cache[node]:
                    self.home[node] = self.home[above]
                    self.to_home[node] = distance[node, above] + self.to_home[above]

    def costs(self) -> Costs:
        names = self.network.topology.nodes
        detour, home = self.paths.distance[np.arange(len(names)), self.entry], self.home[self.entry]
        serve = self.paths.distance[home] + (detour + self.to_home[self.entry])[:, None]
        return Costs(
            names, names, serve, detour + self.to_origin[self.entry], self.to_origin, home, self.network.parent
        )

    def arcs(self, site: Ints, server: Ints, *, mapped: bool | Bools = True) -> csr_array:
        """A matrix [route, arc] of how often content crosses each arc on its way from `server` to `site`."""
        route, _, arc = self.steps(site, server, mapped=mapped)
        return csr_array((np.ones(len(route)), (route, arc)), shape=(len(site), self.network.topology.links.size))

    def steps(self, site: Ints, server: Ints, *, mapped: bool | Bools = True) -> tuple[Ints, Ints, Ints]:
        """Each request's hops in turn: its route, the node that it reaches, and the arc that the content comes by."""
        links = self.network.topology.links
        count = len(self.home)
        keys = np.column_stack([links[:, 0] * count + links[:, 1], links[:, 1] * count + links[:, 0]]).ravel()
        order = np.argsort(keys)
        hops = [np.zeros((3, 0), dtype=np.int64)]
        for route, here, there in self._hops(site, np.where(mapped, self.entry[site], site), server):
            hops.append(np.stack([route, there, order[np.searchsorted(keys[order], there * count + here)]]))
        route, reached, arc = np.concatenate(hops, axis=1)
        in_turn = np.argsort(route, kind="stable")
        return route[in_turn], reached[in_turn], arc[in_turn]

    def _hops(self, site: Ints, entry: Ints, server: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Walk many requests at once. Yields (route, node, next node), each route's hops in their order."""
        parent = self.network.parent
        here, everyone = entry.copy(), np.arange(len(site))
        yield from self._walk(everyone, site, entry)
        while True:
            climbs = (parent[here] != NONE) & ((server == ORIGIN) | (here != self.home[entry]))
            if not climbs.any():
                break
            yield from self._walk(everyone[climbs], here[climbs], parent[here[climbs]])
            here[climbs] = parent[here[climbs]]
        yield from self._walk(everyone, here, np.where(server == ORIGIN, self.gateway[here], server))

    def _walk(self, route: Ints, here: Ints, target: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
        while (moving := (here != target) & np.isfinite(self.paths.distance[target, here])).any():
            route, here, target = route[moving], here[moving], target[moving]
            there = self.paths.toward[target, here].astype(np.int64)
            yield route, here, there
            here = there
