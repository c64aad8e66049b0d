"""Where to draw each node: on its coordinates where most nodes have them, else by distance in hops."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from cachewright.model.arrays import Floats
from cachewright.model.network import Topology

_PIVOTS = 50
_RELAXED_UP_TO = 400  # Nodes; the work grows with their square.


def positions(topology: Topology) -> tuple[Floats, bool]:
    """East and north for each node, in no particular unit, and whether they are geographic."""
    count, links = len(topology.nodes), topology.links
    graph = csr_array((np.ones(len(links)), (links[:, 0], links[:, 1])), shape=(count, count))
    known = np.isfinite(topology.position).all(axis=1)
    if known.mean() > 0.5 and np.ptp(topology.position[known], axis=0).any():
        return _geographic(topology.position.copy(), graph + graph.T), True
    return _by_hops(graph), False


def _geographic(place: Floats, graph: csr_array) -> Floats:
    known = np.isfinite(place[:, 0])
    if np.abs(place[known, 1]).max() <= 90:
        place[:, 0] *= max(0.2, np.cos(np.radians(place[known, 1].mean())))
    # A node without coordinates goes among its neighbours, a little aside so that it hides none of them.
    turn = 2.4 * np.arange(len(place))
    aside = 0.025 * np.ptp(place[known], axis=0).max() * np.column_stack([np.cos(turn), np.sin(turn)])
    corner = place[known].min(axis=0)
    while (reached := ~known & ((neighbours := graph @ known.astype(np.float64)) > 0)).any():
        place[reached] = (graph @ np.nan_to_num(place))[reached] / neighbours[reached, None] + aside[reached]
        known |= reached
    place[~known] = corner + aside[~known]
    return place


def _by_hops(graph: csr_array) -> Floats:
    count = graph.shape[0]
    if count < 3:
        return np.column_stack([np.arange(count, dtype=np.float64), np.zeros(count)])
    sources = np.arange(count) if count <= _RELAXED_UP_TO else np.linspace(0, count - 1, _PIVOTS).astype(np.int64)
    hops = shortest_path(graph, directed=False, unweighted=True, indices=sources).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    # Classical scaling from the distances to some pivots.
    squares = hops[:, :: max(1, len(sources) // _PIVOTS)] ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, strengths, _ = np.linalg.svd(centred, full_matrices=False)
    place: Floats = vectors[:, :2] * np.sqrt(strengths[:2])
    return _relax(place, hops) if count <= _RELAXED_UP_TO else place


def _relax(place: Floats, hops: Floats) -> Floats:
    """Stress majorisation, which parts the leaves that scaling puts on one spot."""
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    point = (place[:, 0] + 1j * place[:, 1]) * hops.max() / max(np.ptp(place), 1e-9) + 0.1 * np.exp(
        2.4j * np.arange(len(place))
    )
    for _ in range(60):
        apart = point[:, None] - point
        wanted = point + hops * apart / np.maximum(np.abs(apart), 1e-9)
        point = (point + (weight * wanted).sum(axis=1) / weight.sum(axis=1)) / 2
    return np.column_stack([point.real, point.imag])
