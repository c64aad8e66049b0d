"""What is deployed: a scenario that real caches can run, with its servers and its tenants."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cachewright.control.controller.inventory.deployable import as_deployed
from cachewright.control.controller.inventory.naming import read_naming
from cachewright.control.controller.inventory.tenants import read_tenants, read_tenants_table
from cachewright.control.protocol.fields import parse_address
from cachewright.control.protocol.orders import Server, hosts_of
from cachewright.errors import InputError, some
from cachewright.formats.frame import Frame
from cachewright.formats.logs.addresses import Prefix, parse_prefix
from cachewright.formats.tables import read_table
from cachewright.model.arrays import NONE, Ints
from cachewright.model.demand import Catalogue
from cachewright.model.naming import Naming
from cachewright.model.notices import Notices
from cachewright.model.problem import Problem
from cachewright.model.tenant import SHARED, Host, Tenant
from cachewright.planning.split import Split
from cachewright.scenario.catalogue import read_objects
from cachewright.scenario.hosts import Hosts
from cachewright.scenario.inputs import assemble, without_demand
from cachewright.scenario.methods import method_of
from cachewright.scenario.network import TopologyFootprint
from cachewright.scenario.replay_setup import manager_regions
from cachewright.scenario.trace import read_release_table
from cachewright.settings.model import Settings
from cachewright.simulation.strategies.registry import STRATEGIES, Entry


@dataclass(frozen=True, eq=False)
class Deployment:
    settings: Settings  # As deployed.
    footprint: TopologyFootprint
    problem: Problem  # With no demand.
    servers: tuple[Server, ...]
    region: Ints  # Of each node, for its managers.
    tenants: tuple[Tenant, ...]
    tenant_of: dict[str, str]  # By host.
    host_by_any_name: dict[str, str]  # Its own, or an alias.
    naming: Naming
    first_naming: Naming  # For an agent of protocol 1, which can't drop a signature from a query that it keeps.
    objects: pl.DataFrame | None
    releases: pl.DataFrame | None
    prefixes: tuple[Prefix, ...]  # Of the viewers.
    notices: Notices
    version: int = 1

    @property
    def strategy(self) -> str:
        return self.settings.strategy[0]

    @property
    def traits(self) -> Entry:
        """What its strategy can do."""
        return STRATEGIES[self.strategy]

    @cached_property
    def site_of(self) -> dict[str, str]:
        """Each server's node, by their names."""
        return {server.name: server.site for server in self.servers}

    @cached_property
    def node_of(self) -> dict[str, int]:
        """Each node's number in the problem, by its name."""
        return {name: node for node, name in enumerate(self.problem.costs.nodes)}

    @cached_property
    def hosts(self) -> dict[str, Host]:
        return hosts_of(self.tenants)

    @cached_property
    def sites(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.site_of.values()))

    @cached_property
    def leases(self) -> dict[str, float]:
        listed = zip(self.problem.catalogue.tenants, self.problem.leases.tolist(), strict=True)
        return {tenant: lease for tenant, lease in listed if lease < np.inf}

    @cached_property
    def binding_leases(self) -> dict[str, float]:
        return {tenant.name: self.leases[tenant.name] for tenant in self.tenants if tenant.has_lease}

    @cached_property
    def pools(self) -> tuple[str, ...]:
        """Their names, in the order that `Split` numbers them."""
        return *sorted(self.binding_leases), SHARED

    @property
    def fills_from_peers(self) -> bool:
        return "peer" in self.settings.fill_from or (self.traits.cooperates and not self.settings.fill_from)

    def capacity(self, site: str) -> float:
        return float(self.problem.capacity[self.node_of[site]])


def read_deployment(settings: Settings, attached: Mapping[str, Path] | None = None) -> Deployment:
    """`attached` stand in for the files of those names that `tenants` refers to."""
    notices = Notices()
    source = settings.tenants
    table = None if source is None else read_tenants_table(source, notices)
    hosts = Hosts(settings, table)
    query_is_set = settings.query is not None
    settings = as_deployed(settings, hosts.rows, notices)
    if settings.agents is None or source is None or table is None:
        key, columns = ("agents", "node,address") if settings.agents is None else ("tenants", "host,origin")
        raise InputError(f"{key} is not set. Real caches need it: a CSV of {columns}.")
    footprint = TopologyFootprint(settings, notices)
    tenants = read_tenants(source, table, hosts, footprint.nodes, attached or {}, notices)
    if (footprint.sized(0.0).capacity != footprint.sized(1e30).capacity).any() or any(
        space.is_share for space in settings.leases.values()
    ):
        raise InputError(
            "A capacity or lease is a share of the catalogue, which real caches can't know. Give sizes, as 2TB."
        )
    if settings.items is not None:
        notices.note("items is not used: sizes come from the caches' logs, and tenants from `tenants`.")
    names = tuple(sorted(tenant.name for tenant in tenants))
    # An item for each tenant, so that every lease has one even before it has requests.
    first_host = {tenant.name: min(host.name for host in tenant.hosts) for tenant in tenants}
    items = [f"{first_host[name]}/" for name in names]
    anchors: dict[str, Any] = {"item": items, "size": [0] * len(names), "tenant": list(names)}
    catalogue = Catalogue(items, np.zeros(len(names)), names, np.arange(len(names)), np.zeros(len(names), np.bool_))
    settings = settings.model_copy(update={"items": Frame("tenants", anchors), "previous": None})
    problem = assemble(settings, footprint, without_demand(catalogue), notices, settings.replan).problem
    servers = _read_servers(settings, footprint)
    served = {footprint.nodes.names.index(server.site) for server in servers}
    if unserved := [
        footprint.nodes.names[node] for node in np.flatnonzero(problem.capacity).tolist() if node not in served
    ]:
        raise InputError(f"{settings.agents} has no address for {some(unserved)}. Add them, or give them capacity 0.")
    split = Split(problem)
    has_lease = dict(zip(names, (split.pool < len(split.entitled) - 1).tolist(), strict=True))
    tenants = [tenant.model_copy(update={"has_lease": has_lease[tenant.name]}) for tenant in tenants]
    naming = first_naming = read_naming(settings, hosts)
    auths = {row.auth for row in hosts.rows}
    if "secure_link" in auths and not query_is_set and all(auths):
        first_naming = naming.model_copy(update={"query": "drop"})
    return Deployment(
        settings=settings,
        footprint=footprint,
        problem=problem,
        servers=servers,
        region=_regions(settings, problem, served),
        tenants=tuple(tenants),
        tenant_of=hosts.tenant_of,
        host_by_any_name=hosts.by_any_name,
        naming=naming,
        first_naming=first_naming,
        objects=None if settings.objects is None else read_objects(settings.objects),
        releases=None if settings.releases is None else read_release_table(settings.releases),
        prefixes=_read_prefixes(settings, footprint),
        notices=notices,
    )


def _read_servers(settings: Settings, footprint: TopologyFootprint) -> tuple[Server, ...]:
    assert settings.agents is not None
    table = read_table(settings.agents, ["node", "address"], ["server"])
    node = table.indexes("node", footprint.nodes)
    address = pl.Series(table.parsed("address", parse_address), dtype=pl.String)
    own_names = table.text("server", blank=True)
    name = pl.Series(
        [own or footprint.nodes.names[at] for own, at in zip(own_names, node, strict=True)], dtype=pl.String
    )
    for row in np.flatnonzero(~footprint.reaches_origin[node]):
        table.refuse(int(row), "node", "can't reach the origin. Connect it, or remove the row")
    if "server" not in table and len(set(node)) < address.n_unique():
        raise InputError(f"{table.name} has several addresses for one node. Name its servers in a column, server.")
    keep = table.require_distinct(
        "server" if "server" in table else "node", name, pl.DataFrame({"address": address, "node": node})
    )
    table.require_distinct("address", address, name.to_frame("server"))
    return tuple(
        Server(name=name[row], site=footprint.nodes.names[node[row]], address=address[row]) for row in keep.arg_true()
    )


def _read_prefixes(settings: Settings, footprint: TopologyFootprint) -> tuple[Prefix, ...]:
    if settings.prefixes is not None:
        table = read_table(settings.prefixes, ["prefix", "node"])
        table.indexes("node", footprint.nodes)
    elif isinstance(settings.site_from, Path | Frame):
        table = read_table(settings.site_from, ["node"], ["prefix"])
    else:
        return ()
    return tuple(filter(None, table.parsed("prefix", parse_prefix, blank="prefix" not in table)))


def _regions(settings: Settings, problem: Problem, served: set[int]) -> Ints:
    """Requests are taken to start at each cache that is no other's parent. One that is in no region is alone."""
    partition = method_of("parallel", settings, problem.catalogue, Notices()).partition
    edges = np.array(sorted(served - set(problem.costs.parent.tolist())))
    region = manager_regions(problem, edges, partition)
    alone = region.max() + 1 + np.arange(len(region))
    return np.where(region != NONE, region, 0 if partition is None else alone)
