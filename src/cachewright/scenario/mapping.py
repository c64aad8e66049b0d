"""The keys `mapping` and `resolvers` → where each site's requests are sent first."""

from dataclasses import replace

import numpy as np
import polars as pl

from cachewright.errors import InputError, some
from cachewright.formats.frame import TableSource
from cachewright.formats.names import Names
from cachewright.formats.tables import read_table
from cachewright.model.arrays import NONE, Bools, Ints
from cachewright.model.network import Network
from cachewright.model.notices import Notices
from cachewright.routing.mapping import entries, nearest_of
from cachewright.routing.paths import shortest_paths


def with_mapping(
    network: Network,
    mapping: str,
    resolvers: int | TableSource | None,
    nodes: Names,
    connected: Bools,
    notices: Notices,
) -> Network:
    """`connected` are the nodes that reach the origin."""
    if resolvers is None and mapping == "dns":
        raise InputError("mapping is dns, but resolvers is not set. Give a CSV of node[,site], or how many to site.")
    if isinstance(resolvers, int):
        sited = _site_resolvers(network, resolvers, connected)
        notices.note(
            f"The resolvers are sited nearest to all nodes alike: {some((nodes.names[n] for n in sited), 10)}."
        )
        network = replace(network, resolver=nearest_of(network, sited))
    elif resolvers is not None:
        table = read_table(resolvers, ["node"], ["site"])
        resolver, site = table.indexes("node", nodes), table.indexes("site", nodes, blank=True)
        if not len(table):
            raise InputError(f"{table.name} lists no resolver. Add a node to it.")
        assigned, island = site != NONE, shortest_paths(network.topology).island
        table.where(pl.Series(assigned)).require_distinct(
            "site", pl.Series(site[assigned]), pl.DataFrame({"n": resolver[assigned]})
        )
        for row in np.flatnonzero(assigned & (island[site] != island[resolver])):
            table.refuse(int(row), "node", "can't be reached from this site. Choose another resolver")
        chosen = nearest_of(network, np.unique(resolver))
        chosen[site[assigned]] = resolver[assigned]
        network = replace(network, resolver=chosen)
    return replace(network, entry=entries(network, mapping))


def _site_resolvers(network: Network, count: int, connected: Bools) -> Ints:
    from cachewright.siting.methods.optimal import optimal  # HiGHS is slow to load, and few runs need it here.
    from cachewright.siting.problem import SitingProblem

    islands = len(np.unique(shortest_paths(network.topology).island[connected]))
    if not islands <= count <= connected.sum():
        raise InputError(f"resolvers = {count}, but this network takes from {islands} to {connected.sum()}.")
    none = np.zeros(0, dtype=np.int64)
    return np.sort(
        optimal(SitingProblem(network.topology, connected.astype(np.float64), count, connected, none, none)).sites
    )
