"""A scenario, checked for what nginx can run safely, with its caches and its tenants."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import polars as pl
from pydantic import ValidationError

from cachewright.control.nginx.naming import compiled
from cachewright.control.protocol import Naming, Rule, Tenant, parse_address
from cachewright.errors import InputError, quote, some
from cachewright.io.catalogue import read_rules
from cachewright.io.frame import Frame
from cachewright.io.inputs import assemble, without_demand
from cachewright.io.layout import TopologyLayout
from cachewright.io.settings import Settings
from cachewright.io.tables import Table, read_table
from cachewright.model.demand import Catalogue
from cachewright.model.notices import Notices
from cachewright.model.problem import Problem
from cachewright.planning.split import Split

STRATEGIES = ("auto", "hybrid", "proactive", "lru", "edge-lru", "none")
_AUTH = ("public", "secure_link", "auth_request")


@dataclass(frozen=True, eq=False)
class Deployment:
    settings: Settings  # As deployed.
    problem: Problem  # With no demand. Its tenants are the hosts.
    addresses: dict[int, str]  # Of each cache that has an agent.
    tenants: tuple[Tenant, ...]
    naming: Naming
    notices: Notices

    @property
    def strategy(self) -> str:
        return self.settings.strategy[0]


def as_deployed(settings: Settings, notices: Notices) -> Settings:
    """Refuse what nginx can't do, and settle the URL rule, so that what is predicted is what runs."""
    strategy = settings.strategy if "strategy" in settings.model_fields_set else ("auto",)
    if len(strategy) != 1 or strategy[0] not in STRATEGIES:
        raise InputError(f"strategy = {quote(','.join(strategy))}: real caches run one of {', '.join(STRATEGIES)}.")
    usual = {"routing": "proxy", "policy": "lru", "mapping": "anycast", "catchment": None, "costs": None}
    for key, only in usual.items():
        if (value := getattr(settings, key)) != only:
            fix = f"Use --{key} {only}." if only else "Remove it."
            raise InputError(f"{key} = {quote(value)} is simulation only: nginx can't run it. {fix}")
    if settings.reactive_share == "sweep":
        raise InputError("reactive_share = 'sweep' needs hindsight. Give the share that it picked, or adaptive.")
    silent = _silent_tenants(settings)
    shortens = [key for key in ("query", "strip") if getattr(settings, key) not in (None, "keep")]
    if silent and shortens:
        raise InputError(
            f"{shortens[0]} leaves part of a URL out of the cache key. If that part is a signature, the caches would "
            f"serve paid content to anyone. Say how requests for {silent} are authorised: set auth to "
            f"{', '.join(_AUTH)}, in the scenario or in `tenants`. Or keep whole URLs."
        )
    if silent and settings.query is None:
        notices.note("auth is not set, so the caches keep whole URLs, query and all; so does the prediction.")
    query = settings.query or ("keep" if silent else None)
    return settings.model_copy(update={"strategy": strategy, "query": query, "deployable": True, "plan_delay": 0.0})


def read_deployment(settings: Settings) -> Deployment:
    notices = Notices()
    settings = as_deployed(settings, notices)
    for key, columns in (("agents", "node,address"), ("tenants", "host,origin")):
        if getattr(settings, key) is None:
            raise InputError(f"{key} is not set. Real caches need it: a CSV of {columns}.")
    layout, tenants = TopologyLayout(settings, notices), _read_tenants(settings)
    if (layout.sized(0.0).capacity != layout.sized(1e30).capacity).any() or any(
        space.is_share for space in settings.leases.values()
    ):
        raise InputError(
            "A capacity or lease is a share of the catalogue, which real caches can't know. Give sizes, as 2TB."
        )
    if settings.items is not None:
        notices.note("items is not used: sizes come from the caches' logs, and a tenant is a host.")
    hosts = tuple(sorted(tenant.host for tenant in tenants))
    # An item for each host, so that every lease has a tenant even before it has requests.
    anchors: dict[str, Any] = {"item": [f"{host}/" for host in hosts], "size": [0] * len(hosts), "tenant": list(hosts)}
    catalogue = Catalogue(
        anchors["item"], np.zeros(len(hosts)), hosts, np.arange(len(hosts)), np.zeros(len(hosts), dtype=np.bool_)
    )
    settings = settings.model_copy(update={"items": Frame("tenants", anchors), "previous": None})
    problem = assemble(settings, layout, without_demand(catalogue), notices).problem
    addresses = _read_addresses(settings, layout)
    if unserved := [
        layout.nodes.names[node] for node in np.flatnonzero(problem.capacity).tolist() if node not in addresses
    ]:
        raise InputError(f"{settings.agents} has no address for {some(unserved)}. Add them, or give them capacity 0.")
    pool = Split(problem).pool
    tenants = [tenant.model_copy(update={"pool": int(pool[hosts.index(tenant.host)])}) for tenant in tenants]
    return Deployment(settings, problem, addresses, tuple(tenants), _naming(settings), notices)


def _tenant_table(settings: Settings) -> tuple[Table, list[str]]:
    assert settings.tenants is not None
    table = read_table(settings.tenants, ["host", "origin"], ["auth", "auth_url", "secret", "fill_token"])

    def known(text: str) -> str:
        if (word := text.strip().lower()) not in _AUTH:
            raise ValueError(f"is not one of {', '.join(_AUTH)}")
        return word

    return table, [auth or settings.auth or "" for auth in table.parsed("auth", known, blank=True)]


def _silent_tenants(settings: Settings) -> str:
    """Those that don't say how requests are authorised."""
    if settings.tenants is None:
        return "" if settings.auth else "these URLs"
    table, auths = _tenant_table(settings)
    return some(host for host, auth in zip(table.text("host"), auths, strict=True) if not auth)


def _read_tenants(settings: Settings) -> list[Tenant]:
    table, auths = _tenant_table(settings)
    if not len(table):
        raise InputError(f"{table.name} lists no tenant. Add a row of host,origin.")
    hosts = table.text("host").str.to_lowercase().str.strip_chars_end(".")
    keep, tenants = table.require_distinct("host", hosts, table.rows.drop("line", "host")), []
    origins, checkers = table.parsed("origin", _origin), table.parsed("auth_url", _with_port, blank=True)
    secrets, tokens = table.text("secret", blank=True), table.text("fill_token", blank=True)
    for row in keep.arg_true():
        origin, needs = (
            origins[row],
            {"secure_link": ("secret", secrets[row]), "auth_request": ("auth_url", checkers[row])},
        )
        assert origin is not None
        if auths[row] in needs and not needs[auths[row]][1]:
            raise InputError(f"{table.place(row)}: {auths[row]} needs a value in the column {needs[auths[row]][0]}.")
        fields = {
            "auth": auths[row],
            "auth_url": checkers[row] or "",
            "secret": secrets[row] or "",
            "fill_token": tokens[row] or "",
        }
        try:
            tenants.append(Tenant(host=hosts[row], origin=origin[0], tls=origin[1], **fields))
        except ValidationError as errors:  # The value isn't shown, since it may be a secret.
            column = errors.errors()[0]["loc"][0]
            raise InputError(
                f"{table.place(row)}: {column} has a character that it may not. Use letters, digits and .-_"
            ) from None
    return tenants


def _with_port(text: str) -> str:
    parts = urlsplit(text.strip() if "://" in text else f"http://{text.strip()}")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.username:
        raise ValueError("is not a plain http or https URL. Write one such as https://origin.example")
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    return f"{parts.scheme}://{host}:{parts.port or (443 if parts.scheme == 'https' else 80)}{parts.path or '/'}"


def _origin(text: str) -> tuple[str, bool]:
    parts = urlsplit(_with_port(text))
    if parts.path != "/":
        raise ValueError("has a path. Give only the scheme, the host and the port")
    return parts.netloc, parts.scheme == "https"


def _read_addresses(settings: Settings, layout: TopologyLayout) -> dict[int, str]:
    assert settings.agents is not None
    table = read_table(settings.agents, ["node", "address"])
    node, address = (
        pl.Series(table.indexes("node", layout.nodes)),
        pl.Series(table.parsed("address", parse_address), dtype=pl.String),
    )
    table.require_distinct("node", node, address.to_frame("address"))
    table.require_distinct("address", address, node.to_frame("node"))
    for row in np.flatnonzero(~layout.reaches_origin[node.to_numpy()]):
        table.refuse(int(row), "node", "can't reach the origin. Connect it, or remove the row")
    return dict(zip(node, address, strict=True))


def _naming(settings: Settings) -> Naming:
    rules = (
        []
        if settings.rules is None
        else [Rule(pattern=pattern, ttl=ttl, pin=pin) for _, pattern, ttl, pin in read_rules(settings.rules)]
    )
    for what, pattern in (
        ("key", settings.key),
        ("strip", settings.strip),
        *(("rules", rule.pattern) for rule in rules),
    ):
        if pattern is not None:
            compiled(what, pattern)
    try:
        return Naming(query=settings.query or "drop", strip=settings.strip, key=settings.key, rules=tuple(rules))  # type: ignore[arg-type]
    except ValidationError:
        raise InputError(f"query = {quote(settings.query)}: nginx takes names of letters, digits and .-_") from None
