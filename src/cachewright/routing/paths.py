"""Shortest paths between all the nodes of a topology."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from cachewright.model.arrays import Floats, Ints
from cachewright.model.network import Topology


@dataclass(frozen=True, eq=False)
class Paths:
    distance: Floats  # [node, node]; infinite between islands.
    toward: NDArray[np.int32]  # [target, node]: the next node on the way from `node` to `target`.
    island: Ints  # The connected component of each node.

    def most_central(self) -> int:
        """The node of the largest island with the least total cost to the others."""
        members = np.flatnonzero(self.island == np.bincount(self.island).argmax())
        return int(members[self.distance[np.ix_(members, members)].sum(axis=1).argmin()])


_known: WeakKeyDictionary[Topology, Paths] = WeakKeyDictionary()


def shortest_paths(topology: Topology) -> Paths:
    """Computed once for each topology."""
    if topology not in _known:
        count = len(topology.nodes)
        # A sparse matrix keeps an explicit zero, so a link that costs nothing is still a link.
        graph = csr_array((topology.link_cost, (topology.links[:, 0], topology.links[:, 1])), shape=(count, count))
        distance, toward = dijkstra(graph, directed=False, return_predecessors=True)
        island = connected_components(graph, directed=False)[1]
        _known[topology] = Paths(distance, toward, island.astype(np.int64))
    return _known[topology]
