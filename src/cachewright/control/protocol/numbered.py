"""Messages as protocols 1 and 2 have them: nodes, servers and pools go by number, and a tenant is one host."""

from collections.abc import Callable, Sequence
from typing import Any

from pydantic_core import from_json, to_json

from cachewright.control.protocol.closing import beyond_the_basics, closed
from cachewright.control.protocol.fields import PROTOCOL, label_of
from cachewright.control.protocol.orders import Orders, pools_by_host
from cachewright.control.protocol.reports import Report
from cachewright.model.arrays import NONE
from cachewright.model.tenant import SHARED

Fields = dict[str, Any]


def read_orders(text: str | bytes) -> Orders:
    """Read orders of any protocol."""
    fields = from_json(text)
    return Orders.model_validate(fields if "site" in fields else _named(fields))


def pool_numbers(orders: Orders) -> dict[str, int]:
    leased = sorted(orders.reactive.keys() - {SHARED})
    return {pool: number for number, pool in enumerate([*leased, SHARED])}


def numbered(orders: Orders, nodes: Sequence[str]) -> bytes:
    """Write the orders for an agent of an earlier protocol. `nodes` are the network's, in its order."""
    beyond = beyond_the_basics(orders)
    orders = closed(orders, {host: f"{what} needs a later agent." for host, what in beyond.items()})
    node_number = {name: number for number, name in enumerate(nodes)}
    server_number = {server.name: number for number, server in enumerate(orders.servers)}
    pool_number = pool_numbers(orders)
    pool_of = pools_by_host(orders.tenants)
    fields = orders.model_dump(mode="json", exclude={"site"})
    _rename_nodes(fields, lambda name: node_number[name])
    for server in fields["servers"]:
        server["node"] = node_number[server.pop("site")]
    if fields["cooperation"]:
        fields["cooperation"]["members"] = [server_number[name] for name in fields["cooperation"]["members"]]
    for node in fields["terms"]["nodes"] if fields["terms"] else ():
        node["parent"] = node_number.get(node["parent"], NONE)
    hosts = [host for tenant in fields["tenants"] for host in tenant["hosts"]]
    # Protocol 1 knows one server at each site: at best a usable one, and at its own site, itself.
    preferred_last = sorted(orders.servers, key=lambda server: (server.name == orders.name, server.is_usable))
    fields |= {
        "cache": node_number[orders.site],
        "server": server_number[orders.name],
        "addresses": {node_number[server.site]: server.address for server in preferred_last},
        "tenants": [host | {"host": host["name"], "pool": pool_number[pool_of[host["name"]]]} for host in hosts],
        "reactive": [orders.reactive[pool] for pool in pool_number],
        "pin_room": [orders.pin_room[pool] for pool in pool_number],
        "purges": {number: purge.titles for number, purge in orders.purges.items()},
        "purged_prefixes": {number: purge.all_prefixes for number, purge in orders.purges.items()},
        "uncached_prefixes": orders.all_uncached_prefixes,
    }
    return to_json(fields, inf_nan_mode="strings")


def labelled(detail: str, nodes: Sequence[str]) -> str:
    """Respell a source of bytes, as pin-3, with the label of that node."""
    kind, _, number = detail.partition("-")
    return f"{kind}-{label_of(nodes[int(number)])}" if number.isdigit() and int(number) < len(nodes) else detail


def with_labels(report: Report, nodes: Sequence[str], protocol: int) -> Report:
    """Respell the sources that go by number. A later agent has those too: from old log lines, and from old peers."""
    is_ambiguous = protocol >= PROTOCOL and any(node.isdigit() for node in nodes)
    if is_ambiguous:
        return report
    usage = [use.model_copy(update={"detail": labelled(use.detail, nodes)}) for use in report.usage]
    return report.model_copy(update={"usage": tuple(usage)})


def _named(fields: Fields) -> Fields:
    """Only the managers' terms have the nodes' names. Without those, a node's number is its name."""
    nodes = fields["terms"]["nodes"] if fields.get("terms") else []

    def name_of(node: int) -> str:
        return nodes[node]["name"] if nodes else str(node)

    _rename_nodes(fields, name_of)
    for node in nodes:
        node["parent"] = None if node["parent"] == NONE else name_of(node["parent"])
    servers = fields.get("servers") or [  # In protocol 1, each site is one server.
        {"name": fields["name"] if int(node) == fields["cache"] else node, "node": int(node), "address": address}
        for node, address in fields["addresses"].items()
    ]
    if fields.get("cooperation"):
        fields["cooperation"]["members"] = [servers[number]["name"] for number in fields["cooperation"]["members"]]
    shared = len(fields["reactive"]) - 1
    pool_names = {host["pool"]: host["host"] for host in fields["tenants"]} | {shared: SHARED}
    prefixes = fields.get("purged_prefixes", {})
    return fields | {
        "site": name_of(fields["cache"]),
        "servers": [server | {"site": name_of(server["node"])} for server in servers],
        "tenants": [
            {"name": host["host"], "hosts": [host | {"name": host["host"]}], "has_lease": host["pool"] != shared}
            for host in fields["tenants"]
        ],
        "reactive": {name: fields["reactive"][pool] for pool, name in pool_names.items()},
        "pin_room": {name: fields["pin_room"][pool] for pool, name in pool_names.items()},
        "purges": {
            number: {"titles": titles, "prefixes": prefixes.get(number, ())}
            for number, titles in fields["purges"].items()
        },
    }


def _rename_nodes(fields: Fields, rename: Callable[[Any], Any]) -> None:
    """Rename them in the fields that have the same shape in every protocol."""
    fields["parents"] = [rename(node) for node in fields["parents"]]
    fields["routes"] = {title: [rename(node) for node in nodes] for title, nodes in fields["routes"].items()}
    for pin in fields["pins"]:
        pin["peer"] = None if pin["peer"] is None else rename(pin["peer"])
    if terms := fields.get("terms"):
        terms["links"] = [[rename(node) for node in link] for link in terms["links"]]
        terms["origins"] = [rename(node) for node in terms["origins"]]
