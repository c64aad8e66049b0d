"""Orders → the data that nginx looks up for each request: in Lua, the module `cachewright.deployment`."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from cachewright.control.node.nginx.headers import OF_PROXIES, ONLY_UNSHARED
from cachewright.control.node.nginx.zones import Zones
from cachewright.control.node.storage.budget import SLACK
from cachewright.control.node.storage.store import HOT, hot_space
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import Orders, hosts_of, pools_by_host
from cachewright.control.protocol.reports import FIRST_BYTE_BOUNDS
from cachewright.model.naming import Naming, key_map, signature_of
from cachewright.model.patterns import portable
from cachewright.model.tenant import Host


def deployment_data(orders: Orders, reactive: Mapping[str, float], zones: Zones) -> dict[str, Any]:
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
        "naming": _naming(orders.naming),
        "has_cors": any(host.cors for host in hosts.values()),
        "hosts": {name: _host(host, pool_of[name], zones.part_of[name]) for name, host in hosts.items()},
    }


def _site_servers(orders: Orders) -> list[dict[str, str]] | None:
    """Return the servers that share this site's files, unless this one is alone."""
    names = [server.name for server in orders.usable_at(orders.site)]
    return [{"name": name, "label": label_of(name)} for name in names] if set(names) - {orders.name} else None


def _naming(naming: Naming) -> dict[str, Any]:
    rules = [{"pattern": portable(rule.pattern), "ttl": _seconds(rule.ttl)} for rule in naming.rules]
    return {
        "query": naming.query if isinstance(naming.query, str) else set(naming.query),
        "strip": portable(naming.strip) if naming.strip else None,
        "key": _key(naming.key) if naming.key else None,
        "rules": rules,
        "forbids_pins": not all(rule.pin for rule in naming.rules),
    }


def _key(key: str) -> dict[str, Any]:
    pattern, groups = key_map(key)
    return {"pattern": portable(pattern), "groups": groups.count("$")}


def _host(host: Host, pool: str, part: str) -> dict[str, Any]:
    return {
        "name": host.name,
        "pool": label_of(pool),
        "part": part,
        "origin": f"{'https' if host.tls else 'http'}://origin_{label_of(host.name)}",
        "origin_name": host.origin.rpartition(":")[0],
        "fill_token": host.fill_token and f"Bearer {host.fill_token}",
        "auth": host.auth or "public",
        "secret": host.secret,
        "signature": dict.fromkeys(signature_of(host), "") or None,
        "auth_service": _auth_service(host) if host.auth == "auth_request" else None,
        "ignores_cookies": host.cookies == "ignore",
        "cors": dict.fromkeys(host.cors, True) or None,
        "default_ttl": _seconds(host.default_ttl),
    }


def _auth_service(host: Host) -> dict[str, str | None]:
    url = urlsplit(host.auth_url)
    return {
        "url": f"{url.scheme}://auth_{label_of(host.name)}{url.path}",
        "host": url.netloc.removesuffix(":443" if url.scheme == "https" else ":80"),
        "name": url.hostname,
    }


def _seconds(ttl: float | None) -> int | None:
    return None if ttl is None else math.ceil(min(ttl, 2**31))
