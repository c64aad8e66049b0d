"""The network keys of a scenario → costs and capacities.

It takes two steps, because logs need the names of the sites, and a capacity such as `1%` needs the logs.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import polars as pl

from cachewright.errors import InputError, quote, some
from cachewright.formats import limits
from cachewright.formats.frame import TableSource
from cachewright.formats.logs.sites import OneSite, SiteRule, site_rule
from cachewright.formats.names import Names, first_spellings, fold
from cachewright.formats.quantities import Space, parse_space
from cachewright.formats.tables import Table, read_table
from cachewright.formats.topologies.graph import check_node_count
from cachewright.formats.topologies.links import merge_links
from cachewright.formats.topologies.reader import read_rates, read_topology
from cachewright.model import units
from cachewright.model.arrays import NONE, Bools, Floats, Ints
from cachewright.model.costs import Costs, nearest_homes
from cachewright.model.network import Network, parent_loop
from cachewright.model.notices import Notices
from cachewright.routing.paths import shortest_paths
from cachewright.routing.routes import Routes
from cachewright.scenario.capacities import strict_rate_parser
from cachewright.scenario.mapping import with_mapping
from cachewright.settings.model import Settings

SINGLE_CACHE = "cache"


class Sized(NamedTuple):
    costs: Costs
    capacity: Floats
    network: Network | None


class Footprint(ABC):
    sites: Names
    nodes: Names
    reaches_origin: Bools  # Per site.
    link_count = 0

    def __init__(self, settings: Settings, notices: Notices) -> None:
        self._settings, self._notices = settings, notices
        self._parse_capacity = None if settings.max_utilisation is None else strict_rate_parser(notices)
        self.is_single_cache = settings.topology is None and settings.costs is None
        self._listed: Table | None = None
        if settings.nodes is not None:
            self._listed = read_table(
                settings.nodes, ["node", "capacity"], ["parent", "egress", "latitude", "longitude"]
            )

    @abstractmethod
    def sized(self, catalogue_size: float) -> Sized: ...

    def site_rule(self, site_from: TableSource | str | None, notices: Notices) -> SiteRule:
        if self.is_single_cache:
            return OneSite(SINGLE_CACHE)
        return site_rule(site_from, self.sites, self.reaches_origin, notices)

    def _listed_nodes(self) -> tuple[Table, Ints]:
        """The `nodes` table without repeated rows, and each row's node."""
        assert self._listed is not None
        node = self._listed.indexes("node", self.nodes)
        keep = self._listed.require_distinct("node", pl.Series(node), self._listed.rows.drop("line", "node"))
        return self._listed.where(keep), node[keep.to_numpy()]

    def _capacity(self, catalogue_size: float) -> Floats:
        default = self._settings.capacity
        if default is None:
            default = Space(0) if self._listed is not None else Space(1, is_share=True)
            if self._listed is None:
                self._notices.note("capacity is not set: each cache holds 1% of the catalogue.")
        capacity = np.full(len(self.nodes.names), default.of(catalogue_size))
        if self._listed is not None:
            table, node = self._listed_nodes()
            spaces = table.quantities("capacity", parse_space)
            capacity[node] = [space.of(catalogue_size) for space in spaces if space is not None]
            if self._settings.capacity is None and len(node) < len(capacity):
                others = units.count(len(capacity) - len(node), "node")
                self._notices.note(f"capacity is not set: no cache at the {others} that {table.name} doesn't list.")
        return capacity


def read_footprint(settings: Settings, notices: Notices) -> Footprint:
    return CostFootprint(settings, notices) if settings.costs is not None else TopologyFootprint(settings, notices)


class TopologyFootprint(Footprint):
    def __init__(self, settings: Settings, notices: Notices, *, siting: bool = False) -> None:
        """When `siting`, the origins are yet to be chosen, so each unconnected part is taken to have one."""
        super().__init__(settings, notices)
        if settings.topology is None:
            if needy := [key for key in ("nodes", "sites", "origin") if getattr(settings, key)]:
                raise InputError(f"{needy[0]} names nodes, but there is no network. Set topology too.")
            notices.note("topology is not set: one cache serves every site.")
            nothing = np.zeros(0)
            self.topology = merge_links([SINGLE_CACHE], nothing.astype(np.int64), nothing, nothing, np.full(2, np.nan))
        else:
            self.topology = read_topology(
                settings.topology, settings.link_cost, self._listed, notices, self._parse_capacity
            )
            if "link_cost" not in settings.model_fields_set:
                notices.note("link_cost is not set: every link costs 1 hop.")
        self.sites = self.nodes = Names(self.topology.nodes, "node")
        self.link_count = len(self.topology.links)
        self._paths = shortest_paths(self.topology)
        self._edges, sited_origins = self._read_sites()
        self.sited: tuple[Ints, Ints] = np.flatnonzero(self._edges & (settings.sites is not None)), sited_origins
        if siting:
            self._origins, self._notices = np.unique(self._paths.island, return_index=True)[1], Notices()
        else:
            self._origins = self._choose_origins(sited_origins)
        self.reaches_origin = np.isin(self._paths.island, self._paths.island[self._origins])

    def sized(self, catalogue_size: float) -> Sized:
        capacity = np.where(self._edges, self._capacity(catalogue_size), 0)
        parent, egress = self._parents_and_egress()
        network = Network(self.topology, self._origins, self._origin_cost(), parent, capacity > 0, egress)
        network = with_mapping(
            network, self._settings.mapping, self._settings.resolvers, self.nodes, self.reaches_origin, self._notices
        )
        return Sized(Routes(network).costs(), capacity, network)

    def _read_sites(self) -> tuple[Bools, Ints]:
        edges = np.ones(len(self.topology.nodes), dtype=np.bool_)
        if self._settings.sites is None:
            return edges, np.zeros(0, dtype=np.int64)
        table = read_table(self._settings.sites, ["node", "role"])
        node, is_origin = (
            table.indexes("node", self.nodes),
            table.indexes("role", Names(["edge", "origin"], "role")) == 1,
        )
        return np.isin(np.arange(len(edges)), node[~is_origin]), np.unique(node[is_origin])

    def _choose_origins(self, sited: Ints) -> Ints:
        if len(sited):
            if self._settings.origin:
                self._notices.note(f"The origins in {self._settings.sites} replace the origin key.")
            return sited
        for name in self._settings.origin:
            if self.nodes.find(name) is None:
                raise InputError(f"origin: {self.nodes.explain(name)}")
        if self._settings.origin:
            return np.unique([self.nodes.index(name) for name in self._settings.origin])
        central = self._paths.most_central()
        if self._settings.topology is not None:
            name = quote(self.topology.nodes[central])
            self._notices.note(f"origin is not set: it is reached through the most central node, {name}.")
        return np.array([central])

    def _origin_cost(self) -> float:
        if self._settings.origin_cost is not None:
            return self._settings.origin_cost
        cost = float(self.topology.link_cost.mean()) if self.link_count else 1.0
        basis = "one average link, " if self.link_count else ""
        self._notices.note(f"origin_cost is not set: the way out to the origin costs {basis}{units.number(cost)}.")
        return cost

    def _parents_and_egress(self) -> tuple[Ints, Floats]:
        count = len(self.topology.nodes)
        parent, egress = np.full(count, NONE), np.full(count, np.nan)
        if self._listed is None:
            return parent, egress
        table, node = self._listed_nodes()
        parent[node] = table.indexes("parent", self.nodes, blank=True)
        egress[node] = read_rates(table, "egress", self._parse_capacity)
        island = self._paths.island
        if len(apart := np.flatnonzero((parent[node] != NONE) & (island[parent[node]] != island[node]))):
            table.refuse(apart[0], "parent", "can't be reached from this node. Link them, or choose another parent")
        if loop := parent_loop(parent):
            chain = " → ".join(quote(self.topology.nodes[member]) for member in loop)
            table.refuse(np.flatnonzero(node == loop[0])[0], "parent", f"makes a loop: {chain}. Leave one parent empty")
        return parent, egress


class CostFootprint(Footprint):
    def __init__(self, settings: Settings, notices: Notices) -> None:
        super().__init__(settings, notices)
        assert settings.costs is not None
        given = [
            key for key in ("origin", "origin_cost", "sites", "resolvers") if getattr(settings, key) not in (None, ())
        ]
        given += ["mapping"] if settings.mapping != "anycast" else []
        if self._listed is not None and not self._listed.text("parent", blank=True).is_null().all():
            given.append(f"the parent column of {self._listed.name}")
        if given:
            raise InputError(f"{given[0]} needs paths, and costs has none. Remove it, or give a topology instead.")
        table = read_table(settings.costs, ["site", "node", "cost"])
        site_names = first_spellings(table.text("site").unique(maintain_order=True).to_list())
        servers = first_spellings(["origin", *table.text("node").unique(maintain_order=True)])
        check_node_count(table.name, len(servers) - 1)
        if len(site_names) * len(servers) > limits.COST_PAIRS:
            raise InputError(
                f"{table.name}: sites × nodes is over the limit of {limits.COST_PAIRS:,}. Merge some sites."
            )
        self.sites, self.nodes = Names(site_names, "site of costs"), Names(servers[1:], "node of costs")
        site, server = table.indexes("site", self.sites), table.indexes("node", Names(servers, "node"))
        cost = table.numbers("cost")
        table.require_distinct("site", pl.Series(site * len(servers) + server), pl.DataFrame({"cost": cost}))
        matrix = np.full((len(site_names), len(servers)), np.inf)
        matrix[site, server] = cost
        self._origin, self._serve = matrix[:, 0], matrix[:, 1:]
        self.reaches_origin = np.isfinite(self._origin)

    def sized(self, catalogue_size: float) -> Sized:
        capacity = self._capacity(catalogue_size)
        fill = np.full(len(capacity), np.inf)
        home = nearest_homes(np.where(capacity > 0, self._serve, np.inf))
        site_of = {fold(name): site for site, name in enumerate(self.sites.names)}
        for node, name in enumerate(self.nodes.names):
            if (site := site_of.get(fold(name))) is not None:
                fill[node] = self._origin[site]
                if capacity[node] > 0 and np.isfinite(self._serve[site, node]):
                    home[site] = node
        idle = (self.sites.names[site] for site in np.flatnonzero((home == NONE) & self.reaches_origin).tolist())
        if names := [name for name in idle if self.nodes.find(name) is None]:
            self._notices.note(f"These sites have a cost to no cache, so the origin serves them: {some(names)}.")
        sites, nodes = tuple(self.sites.names), tuple(self.nodes.names)
        return Sized(
            Costs(sites, nodes, self._serve, self._origin, fill, home, np.full(len(nodes), NONE)), capacity, None
        )
