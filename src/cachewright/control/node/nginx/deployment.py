"""Orders → the data that nginx looks up for each request: in Lua, the module `cachewright.deployment`."""

import hashlib
from collections.abc import Mapping
from typing import Any

from cachewright.control.node.nginx.headers import OF_PROXIES, ONLY_UNSHARED
from cachewright.control.node.nginx.hosts import Resolve, host_data, naming_data
from cachewright.control.node.nginx.tls_files import file_of
from cachewright.control.node.nginx.zones import Zones
from cachewright.control.node.storage.budget import SLACK
from cachewright.control.node.storage.store import HOT, hot_space
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import Orders, hosts_of, pools_by_host
from cachewright.control.protocol.reports import FIRST_BYTE_BOUNDS


def deployment_data(orders: Orders, reactive: Mapping[str, float], zones: Zones, resolve: Resolve) -> dict[str, Any]:
    """Lua takes a set for a table of its members."""
    hosts = hosts_of(orders.tenants)
    pool_of = pools_by_host(orders.tenants)
    spaces = {**reactive, HOT: hot_space(orders.capacity)}
    return {
        "server": label_of(orders.name),
        "site": label_of(orders.site),
        "site_servers": _site_servers(orders),
        "parents": [label_of(site) for site in orders.parents],
        "cdn_id": "cachewright-" + hashlib.sha256(f"CDN-Loop {orders.peer_secret}".encode()).hexdigest()[:12],
        "dropped_headers": {name.lower() for name in (*OF_PROXIES, *ONLY_UNSHARED)},
        "zones": {zone.name: zone._asdict() for zone in zones.all},
        "parts": zones.parts,
        "pools": {label_of(pool): int(space) for pool, space in spaces.items()},
        "hot_pool": label_of(HOT),
        "slack": SLACK,
        "first_byte_bounds": list(FIRST_BYTE_BOUNDS),
        "slice": int(orders.slice),
        "naming": naming_data(orders.naming),
        "edits_headers": any(host.cors or host.hide_headers for host in hosts.values()),
        "certificates": {
            name: file_of(certificate.pem)
            for certificate in orders.certificates
            for host in certificate.hosts
            for name in (host, *hosts[host].aliases)
        },
        "hosts": {
            name: host_data(host, orders, resolve) | {"pool": label_of(pool_of[name]), "part": zones.part_of[name]}
            for name, host in hosts.items()
        },
    }


def _site_servers(orders: Orders) -> list[dict[str, str]] | None:
    """Return the servers that share this site's files, unless this one is alone."""
    names = [server.name for server in orders.usable_at(orders.site)]
    return [{"name": name, "label": label_of(name)} for name in names] if set(names) - {orders.name} else None
