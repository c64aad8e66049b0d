"""What differs between two versions of the deployment."""

import math
from collections.abc import Iterator

import numpy as np

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.inventory.snapshot import SavedPath
from cachewright.errors import quote
from cachewright.formats.quantities import Space
from cachewright.model import units
from cachewright.model.arrays import NONE
from cachewright.model.naming import Naming
from cachewright.model.tenant import Host
from cachewright.settings.model import Settings

# Each thing, such as "the server north" → the name of each of its properties → its value, in words.
Facts = dict[str, dict[str, str]]
_SECRETS = ("secret", "fill_token", "origin_headers", "origin_s3", "keys")
# Keys whose effect is told by node, tenant or rule.
_TOLD_ELSEWHERE = ("topology", "nodes", "capacity", "agents", "tenants", "leases", "rules", "items", "origin", "auth")
_SHAPING_A_PLAN = ("strategy", "planner", "reactive_share", "leases", "max_utilisation", "key", "query", "strip")


def changes_between(old: Deployment, new: Deployment) -> list[str]:
    """Say each difference in a sentence. The order of rows is none, and no secret is shown."""
    before = _facts(old)
    after = _facts(new)
    changes = [f"Remove {thing}." for thing in before if thing not in after]
    for thing, properties in after.items():
        if thing not in before:
            told = ", ".join(f"{name} {value}" for name, value in properties.items() if _is_told(name, value))
            changes.append(f"Add {thing}, with {told}." if told else f"Add {thing}.")
            continue
        for name, value in properties.items():
            if (earlier := before[thing][name]) != value:
                how = "" if name in _SECRETS else f" from {earlier} to {value}"
                changes.append(f"Change {name} of {thing}{how}.")
    return changes + list(_changed_tables(old.settings, new.settings))


def outdates_plan(old: Deployment, new: Deployment) -> bool:
    """Tell whether a new plan can't wait for the schedule.

    It can where sites, servers or tenants have only come or gone, and then the others' pins stay where they are.
    """
    if new.settings.planner == "managers":  # Their generation has no schedule.
        return bool(changes_between(old, new))
    if any(getattr(old.settings, key) != getattr(new.settings, key) for key in _SHAPING_A_PLAN):
        return True
    sites = [site for site in new.sites if site in old.sites]
    if any(old.naming.of(host) != new.naming.of(host) for host in old.hosts.keys() & new.hosts.keys()):
        return True
    return bool(hosts_changing_tenant(old, new)) or _basis_of_plan(old, sites) != _basis_of_plan(new, sites)


def hosts_changing_tenant(old: Deployment, new: Deployment) -> list[str]:
    return [host for host, tenant in new.tenant_of.items() if old.tenant_of.get(host, tenant) != tenant]


def renames_copies(old: Deployment, new: Deployment, host: str) -> bool:
    def basis(deployment: Deployment) -> tuple[object, ...]:
        naming = deployment.naming.of(host)
        return naming.query, naming.without, naming.strip, deployment.hosts[host].pass_headers

    return basis(old) != basis(new)


def _basis_of_plan(deployment: Deployment, sites: list[str]) -> tuple[object, ...]:
    problem = deployment.problem
    limits = deployment.problem.bandwidth
    nodes = np.array([deployment.node_of[site] for site in sites], dtype=np.int64)
    costs = problem.costs.serve[np.ix_(nodes, nodes)].tolist(), problem.costs.fill[nodes].tolist()
    allowed = {} if limits is None else dict(zip(limits.names, limits.allowed.tolist(), strict=True))
    return problem.capacity[nodes].tolist(), costs, allowed


def _facts(deployment: Deployment) -> Facts:
    settings = deployment.settings
    keys = {key: _words(value) for key, value in settings if key not in _TOLD_ELSEWHERE}
    facts = {"the scenario": keys | {"rules": _rules(deployment.naming)}}
    for host in deployment.hosts.values():
        tenant = deployment.tenant_of[host.name]
        own = {"tenant": _words(None if tenant == host.name else tenant), "lease": _size(deployment.leases.get(tenant))}
        facts[f"the tenant {host.name}"] = _of_host(host) | _of_naming(deployment.naming, host.name) | own
    for server in deployment.servers:
        facts[f"the server {quote(server.name)}"] = {"node": quote(server.site), "address": server.address}
    return facts | _of_network(deployment)


def _of_host(host: Host) -> dict[str, str]:
    in_origin = ("tls", "origin_path", "backups")
    columns = {column: _words(value) for column, value in host if column not in ("name", "refusal", *in_origin)}
    columns["bearer"] = _words(None if host.bearer == "bypass" else host.bearer)
    return columns | {"origin": " ".join(map(str, host.origins))}


def _of_naming(naming: Naming, host: str) -> dict[str, str]:
    """Say what a host has in place of the scenario's keys and rules."""

    def told(rule: Naming) -> dict[str, str]:
        query = tuple(f"-{name}" for name in rule.without) or rule.query
        return {"query": _words(query), "strip": _words(rule.strip), "key": _words(rule.key), "rules": _rules(rule)}

    usual = told(naming)
    return {name: _words(None) if own == usual[name] else own for name, own in told(naming.of(host)).items()}


def _rules(naming: Naming) -> str:
    return "; ".join(_words(dict(rule)) for rule in naming.rules) or _words(None)


def _of_network(deployment: Deployment) -> Facts:
    network = deployment.problem.network
    assert network is not None
    topology = network.topology
    names = [quote(name) for name in network.topology.nodes]
    facts = {"the origin": {"nodes": _words(tuple(sorted(names[node] for node in network.origins)))}}
    for node, name in enumerate(names):
        facts[f"the node {name}"] = {
            "capacity": _size(deployment.problem.capacity[node]),
            "parent": _words(None if network.parent[node] == NONE else names[network.parent[node]]),
            "egress": _rate(network.egress[node]),
        }
    for ends, cost, capacity in zip(topology.links, topology.link_cost, topology.link_capacity, strict=True):
        link = " - ".join(sorted(names[end] for end in ends))
        facts[f"the link {link}"] = {"cost": _words(cost), "capacity": _rate(capacity)}
    return facts


def _changed_tables(old: Settings, new: Settings) -> Iterator[str]:
    for key, table in new:
        earlier = getattr(old, key)
        is_the_same_file = isinstance(table, SavedPath) and table == earlier
        if is_the_same_file and table.content != earlier.content and key not in _TOLD_ELSEWHERE:
            yield f"Take the new rows of {table}."


def _is_told(name: str, value: str) -> bool:
    return name not in _SECRETS and value != _words(None)


def _words(value: object) -> str:
    if isinstance(value, Space):
        return _size(value.amount)
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, dict):
        value = tuple(f"{name} {_words(own)}" for name, own in value.items())
    if isinstance(value, tuple):
        value = ", ".join(map(_words, value))
    return "(none)" if value in (None, "") else str(value)


def _size(size: float | None) -> str:
    return _words(None) if size is None else units.scaled(size, "B", digits=12)


def _rate(rate: float) -> str:
    return _words(None) if math.isnan(rate) else units.scaled(rate, "bit/s", digits=12)
