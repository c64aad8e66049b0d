"""A scenario, checked for what nginx can run safely, with its caches and its tenants."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from pydantic import ValidationError

from cachewright.control.controller.inventory.managers import as_managed
from cachewright.control.protocol.fields import parse_address
from cachewright.control.protocol.orders import Server, hosts_of
from cachewright.errors import InputError, quote, some
from cachewright.formats.frame import Frame
from cachewright.formats.tables import read_table
from cachewright.model.arrays import NONE, Ints
from cachewright.model.demand import Catalogue
from cachewright.model.naming import SIGNATURE, Naming, Rule
from cachewright.model.notices import Notices
from cachewright.model.patterns import compiled
from cachewright.model.problem import Problem
from cachewright.model.tenant import Host, Tenant
from cachewright.planning.split import Split
from cachewright.scenario.catalogue import read_rules
from cachewright.scenario.inputs import assemble, without_demand
from cachewright.scenario.methods import method_of
from cachewright.scenario.network import TopologyFootprint
from cachewright.scenario.replay_setup import manager_regions
from cachewright.scenario.tenants import AUTH, read_tenants
from cachewright.settings.model import Settings

STRATEGIES = ("auto", "cooperative", "hybrid", "proactive", "lru", "edge-lru", "none")


@dataclass(frozen=True, eq=False)
class Deployment:
    settings: Settings  # As deployed.
    problem: Problem  # With no demand. Its tenants are the hosts.
    servers: tuple[Server, ...]
    region: Ints  # Of each node, for its managers.
    tenants: tuple[Tenant, ...]
    naming: Naming
    first_naming: Naming  # For an agent of protocol 1, which can't drop a signature from a query that it keeps.
    notices: Notices

    @property
    def strategy(self) -> str:
        return self.settings.strategy[0]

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

    @property
    def fingerprint(self) -> str:
        """It changes with anything that a plan rests on, but for the demand."""
        problem = self.problem
        arrays = [problem.capacity, problem.leases, problem.costs.serve, problem.costs.fill, problem.costs.parent]
        names = problem.costs.nodes, problem.catalogue.tenants, self.naming, self.strategy, self.settings.reactive_share
        if (limits := problem.bandwidth) is not None:
            arrays += [limits.port, limits.allowed]
        digest = hashlib.sha256(repr(names).encode() + b"".join(array.tobytes() for array in arrays)).hexdigest()
        # The managers' generation isn't made anew on schedule, so all that it says must count.
        return digest if self.settings.planner == "controller" else f"managers {self.settings.fill_from} {digest}"


def as_deployed(settings: Settings, notices: Notices) -> Settings:
    """Refuse what nginx can't do, and settle the URL rule, so that what is predicted is what runs."""
    if settings.outages is not None:
        raise InputError("outages is simulation only: neither the lab nor the controller takes caches down. Remove it.")
    strategy = settings.strategy if "strategy" in settings.model_fields_set else ("auto",)
    if len(strategy) != 1 or strategy[0] not in STRATEGIES:
        raise InputError(f"strategy = {quote(','.join(strategy))}: real caches run one of {', '.join(STRATEGIES)}.")
    usual = {"routing": "proxy", "policy": "lru", "mapping": "anycast", "catchment": None, "costs": None, "min_uses": 1}
    for key, only in usual.items():
        if (value := getattr(settings, key)) != only:
            fix = f"Use --{key} {only}." if only else "Remove it."
            raise InputError(f"{key} = {quote(value)} is simulation only: nginx can't run it. {fix}")
    if settings.max_utilisation is not None and strategy[0] in ("lru", "edge-lru", "none"):
        notices.warn(f"max_utilisation is set, but {strategy[0]} can't steer. Use auto to keep to it.")
    if settings.within_region:
        raise InputError(
            "within_region is simulation only: real caches go to the nearest pin in any region. Remove it."
        )
    if settings.reactive_share == "sweep":
        raise InputError("reactive_share = 'sweep' needs hindsight. Give the share that it picked, or adaptive.")
    hosts = [] if settings.tenants is None else list(hosts_of(read_tenants(settings, notices)).values())
    auths: set[str] = {host.auth for host in hosts} or {settings.auth or ""}
    silent = "" if all(auths) else some(host.name for host in hosts if not host.auth) or "these URLs"
    shortens = [key for key in ("query", "strip") if getattr(settings, key) not in (None, "keep")]
    if silent and shortens:
        raise InputError(
            f"{shortens[0]} leaves part of a URL out of the cache key. If that part is a signature, the caches would "
            f"serve paid content to anyone. Say how requests for {silent} are authorised: set auth to "
            f"{', '.join(AUTH)}, in the scenario or in `tenants`. Or keep whole URLs."
        )
    if settings.query is None:
        notices.note("query is not set, so the caches keep whole URLs, query and all; so does the prediction.")
    if settings.query in (None, "keep") and "secure_link" in auths:
        settings = settings.with_signature(SIGNATURE)
    deployed = {"strategy": strategy, "query": settings.query or "keep", "deployable": True, "plan_delay": 0.0}
    return as_managed(settings.model_copy(update=deployed), notices)


def read_deployment(settings: Settings) -> Deployment:
    notices = Notices()
    query_is_set, settings = settings.query is not None, as_deployed(settings, notices)
    for key, columns in (("agents", "node,address"), ("tenants", "host,origin")):
        if getattr(settings, key) is None:
            raise InputError(f"{key} is not set. Real caches need it: a CSV of {columns}.")
    footprint, tenants = TopologyFootprint(settings, notices), read_tenants(settings, notices)
    if (footprint.sized(0.0).capacity != footprint.sized(1e30).capacity).any() or any(
        space.is_share for space in settings.leases.values()
    ):
        raise InputError(
            "A capacity or lease is a share of the catalogue, which real caches can't know. Give sizes, as 2TB."
        )
    if settings.items is not None:
        notices.note("items is not used: sizes come from the caches' logs, and a tenant is a host.")
    hosts = tuple(sorted(hosts_of(tenants)))
    # An item for each host, so that every lease has a tenant even before it has requests.
    anchors: dict[str, Any] = {"item": [f"{host}/" for host in hosts], "size": [0] * len(hosts), "tenant": list(hosts)}
    catalogue = Catalogue(
        anchors["item"], np.zeros(len(hosts)), hosts, np.arange(len(hosts)), np.zeros(len(hosts), dtype=np.bool_)
    )
    settings = settings.model_copy(update={"items": Frame("tenants", anchors), "previous": None})
    problem = assemble(settings, footprint, without_demand(catalogue), notices, settings.replan).problem
    servers = _read_servers(settings, footprint)
    served = {footprint.nodes.names.index(server.site) for server in servers}
    if unserved := [
        footprint.nodes.names[node] for node in np.flatnonzero(problem.capacity).tolist() if node not in served
    ]:
        raise InputError(f"{settings.agents} has no address for {some(unserved)}. Add them, or give them capacity 0.")
    split = Split(problem)
    has_lease = dict(zip(hosts, (split.pool < len(split.entitled) - 1).tolist(), strict=True))
    tenants = [tenant.model_copy(update={"has_lease": has_lease[tenant.name]}) for tenant in tenants]
    naming = first_naming = _naming(settings)
    if settings.signature and not query_is_set and all(host.auth for host in hosts_of(tenants).values()):
        first_naming = naming.model_copy(update={"query": "drop"})
    return Deployment(
        settings, problem, servers, _regions(settings, problem, served), tuple(tenants), naming, first_naming, notices
    )


def _read_servers(settings: Settings, footprint: TopologyFootprint) -> tuple[Server, ...]:
    assert settings.agents is not None
    table = read_table(settings.agents, ["node", "address"], ["server"])
    node, address = (
        table.indexes("node", footprint.nodes),
        pl.Series(table.parsed("address", parse_address), dtype=pl.String),
    )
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


def _regions(settings: Settings, problem: Problem, served: set[int]) -> Ints:
    """Requests are taken to start at each cache that is no other's parent. One that is in no region is alone."""
    partition = method_of("parallel", settings, problem.catalogue, Notices()).partition
    edges = np.array(sorted(served - set(problem.costs.parent.tolist())))
    region = manager_regions(problem, edges, partition)
    alone = region.max() + 1 + np.arange(len(region))
    return np.where(region != NONE, region, 0 if partition is None else alone)


def _naming(settings: Settings) -> Naming:
    """The patterns go out in the spelling that nginx takes."""
    key, strip = (
        pattern and compiled(what, pattern).pattern
        for what, pattern in (("key", settings.key), ("strip", settings.strip))
    )
    listed = [] if settings.rules is None else read_rules(settings.rules)
    rules = [
        Rule(pattern=compiled(f"{place}: pattern", pattern).pattern, ttl=ttl, pin=pin)
        for place, pattern, ttl, pin in listed
    ]
    try:
        return Naming(query=settings.query, strip=strip, key=key, rules=tuple(rules))  # type: ignore[arg-type]
    except ValidationError:
        raise InputError(f"query = {quote(settings.query)}: nginx takes names of letters, digits and .-_") from None
