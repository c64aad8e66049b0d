"""Hosts that a server can't serve as they are meant to be. It refuses their requests, and never serves them open."""

import hashlib
from collections.abc import Mapping

from cachewright.control.protocol.orders import Orders, hosts_of
from cachewright.model.tenant import Host

# What format 2 had, which is also all that an nginx without Lua can do. `fallback` is only for routers.
_BASIC = {"name", "origin", "tls", "auth", "auth_url", "secret", "fill_token", "cookies", "cors", "default_ttl"}
_BASIC |= {"fallback", "refusal"}
_COLUMNS = {"origin_path": "a path in origin", "backups": "a backup in origin"}
_NOWHERE = "127.0.0.1:9"


def beyond_the_basics(orders: Orders) -> dict[str, str]:
    """Return, for each host that has any, the first thing which takes Lua and this release."""
    found = {}
    for name, host in hosts_of(orders.tenants).items():
        if host.scheme.is_on_openssl:
            found[name] = f"auth = {host.auth}"
        elif columns := host.model_dump(exclude_defaults=True).keys() - _BASIC:
            found[name] = _COLUMNS.get(min(columns), min(columns))
        elif name in orders.naming.by_host:
            found[name] = "its own query, strip, key or rules"
    return found


def with_private_keys(orders: Orders) -> list[str]:
    """Return the hosts whose orders may only travel over TLS or loopback."""
    return [
        name
        for name, host in hosts_of(orders.tenants).items()
        if host.scheme.is_on_openssl or host.origin_headers or host.origin_s3 or host.tls_key
    ]


def closed(orders: Orders, reasons: Mapping[str, str]) -> Orders:
    """Return the orders with nothing of these hosts but their names and the `reasons`. Their copies stay."""
    if not reasons:
        return orders
    # Links that nobody has signed are what an agent of any release knows how to refuse.
    secret = hashlib.sha256(f"closed {orders.peer_secret}".encode()).hexdigest()

    def stand_in(host: Host) -> Host:
        if host.name not in reasons or host.refusal:
            return host
        return Host(name=host.name, origin=_NOWHERE, auth="secure_link", secret=secret, refusal=reasons[host.name])

    tenants = [tenant.model_copy(update={"hosts": tuple(map(stand_in, tenant.hosts))}) for tenant in orders.tenants]
    certificates = [each for each in orders.certificates if reasons.keys().isdisjoint(each.hosts)]
    return orders.model_copy(update={"tenants": tuple(tenants), "certificates": tuple(certificates)})
