"""Dividing the caches into regions: Tuncer et al. §IV."""

import math
from functools import lru_cache

import numpy as np

from cachewright.errors import InputError
from cachewright.model.arrays import NONE, Floats, Ints
from cachewright.model.network import Topology
from cachewright.model.problem import Problem
from cachewright.placement.interest import edge_caches
from cachewright.routing.paths import shortest_paths


def find_regions(problem: Problem, partition: str, count: int) -> Ints:
    """Each node's region; NONE for a node without a cache. Every region has an edge cache."""
    if problem.network is None:
        raise InputError("partition needs the distances between caches, and costs has none. Give a topology instead.")
    topology, at_edge = problem.network.topology, edge_caches(problem)
    edges, cores = np.flatnonzero(at_edge), np.flatnonzero((problem.capacity > 0) & ~at_edge)
    if count > len(edges):
        raise InputError(
            f"regions = {count}, but each region needs a cache at which requests start, and there are {len(edges)}. "
            "Ask for fewer."
        )
    distance, region = shortest_paths(topology).distance, np.full(len(at_edge), NONE)
    if partition == "k-split":
        centres = _farthest_first(distance, edges, count)
        region[edges] = distance[np.ix_(edges, centres)].argmin(axis=1)
        region[centres] = np.arange(count)
        _deal(region, cores, distance[:, centres])
        return region
    caches = np.union1d(edges, cores)
    centres = caches[np.argsort(-_betweenness(topology)[caches], kind="stable")[:count]]
    region[centres], to_centre = np.arange(count), distance[:, centres]
    _assign(region, edges, to_centre, 1 * ~at_edge[centres])
    cap = math.ceil(len(caches) / count)
    _deal(region, cores, to_centre)
    _assign(region, edges, to_centre, cap - np.bincount(region[region != NONE]))
    return region


def _farthest_first(distance: Floats, nodes: Ints, count: int) -> Ints:
    """Gonzalez's centres, from the most central node: the widest region is at most twice as wide as need be."""
    among = np.nan_to_num(distance[np.ix_(nodes, nodes)], posinf=1e200)
    chosen, gap = [int(among.sum(axis=1).argmin())], np.full(len(nodes), np.inf)
    while len(chosen) < count:
        gap = np.minimum(gap, among[chosen[-1]])
        gap[chosen] = -1
        chosen.append(int(gap.argmax()))
    return nodes[chosen]


def _deal(region: Ints, cores: Ints, to_centre: Floats) -> None:
    """Round-robin: no region gets another core cache until each has as many."""
    count = to_centre.shape[1]
    while (region[cores] == NONE).any():
        dealt = np.bincount(region[cores][region[cores] != NONE], minlength=count)
        size = np.bincount(region[region != NONE], minlength=count)
        due = dealt == dealt.min()
        _assign(
            region, cores, to_centre, 1 * due if size.max() > size.min() + 1 else 1 * (due & (size == size[due].min()))
        )


def _assign(region: Ints, nodes: Ints, to_centre: Floats, places: Ints) -> None:
    """The nearest pairs of a free node and a region first, while the region has places."""
    free = nodes[region[nodes] == NONE]
    for pair in np.argsort(to_centre[free], axis=None, kind="stable").tolist():
        node, chosen = free[pair // len(places)], pair % len(places)
        if region[node] == NONE and places[chosen] > 0:
            region[node] = chosen
            places[chosen] -= 1


@lru_cache(maxsize=1)
def _betweenness(topology: Topology) -> Floats:
    import networkx as nx

    graph: nx.Graph[int] = nx.empty_graph(len(topology.nodes))
    cost = np.maximum(topology.link_cost, 1e-9 * topology.link_cost.max(initial=1))  # Paths can't be counted over 0.
    graph.add_weighted_edges_from(zip(*topology.links.T.tolist(), cost.tolist(), strict=True))
    return np.array(list(nx.betweenness_centrality(graph, weight="weight").values()))
