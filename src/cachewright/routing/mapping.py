"""Request mapping (Al-Naday et al. §VI): the service point to which each site's requests are sent first."""

from dataclasses import replace

import numpy as np

from cachewright.model.arrays import NONE, Ints
from cachewright.model.network import Network
from cachewright.model.problem import Problem
from cachewright.routing.paths import shortest_paths
from cachewright.routing.routes import Routes

MAPPINGS = ("anycast", "service-point", "dns")


def entries(network: Network, mapping: str) -> Ints | None:
    """None for anycast, which goes straight to the nearest copy. A service point is a cache or a way to the origin."""
    if mapping == "anycast":
        return None
    points = np.union1d(np.flatnonzero(network.has_cache), network.origins)
    nearest = nearest_of(network, points)
    if mapping == "service-point":
        return nearest
    assert network.resolver is not None
    return np.where(network.resolver == NONE, nearest, nearest[network.resolver])


def nearest_of(network: Network, among: Ints) -> Ints:
    """For each node. It is itself if it is among them, or can reach none of them."""
    distance, nodes = shortest_paths(network.topology).distance[:, among], np.arange(len(network.parent))
    return np.where(np.isin(nodes, among) | np.isinf(distance.min(axis=1)), nodes, among[distance.argmin(axis=1)])


def remapped(problem: Problem, mapping: str) -> Problem:
    assert problem.network is not None
    network = replace(problem.network, entry=entries(problem.network, mapping))
    return replace(problem, network=network, costs=Routes(network).costs())
