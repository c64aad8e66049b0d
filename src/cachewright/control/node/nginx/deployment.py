"""Orders → the data that nginx looks up for each request: in Lua, the module `cachewright.deployment`."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from cachewright.control.node.nginx.headers import OF_PROXIES, ONLY_UNSHARED
from cachewright.control.node.storage.layout import Layout
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import Orders, hosts_of
from cachewright.model.naming import Naming, signature_of
from cachewright.model.patterns import portable
from cachewright.model.tenant import Host

# For what is here only while a crowd wants it: another server's file, a viewer's own range, or one with no place.
HOT_PART = {"folder": "reactive/hot", "zone": "hot"}


def deployment_data(orders: Orders, layout: Layout, zone_of: Mapping[str, str]) -> dict[str, Any]:
    """`zone_of` names the zone of each folder that has space. Lua takes a set for a table of its members."""
    hosts = hosts_of(orders.tenants)
    return {
        "server": label_of(orders.name),
        "site": label_of(orders.site),
        "site_servers": _site_servers(orders),
        "parents": [label_of(site) for site in orders.parents],
        "cdn_id": "cachewright-" + hashlib.sha256(f"CDN-Loop {orders.peer_secret}".encode()).hexdigest()[:12],
        "dropped_headers": {name.lower() for name in (*OF_PROXIES, *ONLY_UNSHARED)},
        "hot": HOT_PART,
        "slice": int(orders.slice),
        "naming": _naming(orders.naming),
        "has_purges": bool(orders.uncached or orders.uncached_prefixes),
        "has_cors": any(host.cors for host in hosts.values()),
        "hosts": {name: _host(host, f"reactive/{layout.folder_of[name]}", zone_of) for name, host in hosts.items()},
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
        "rules": rules,
        "forbids_pins": not all(rule.pin for rule in naming.rules),
    }


def _host(host: Host, folder: str, zone_of: Mapping[str, str]) -> dict[str, Any]:
    has_space = folder in zone_of
    return {
        "name": host.name,
        **({"folder": folder, "zone": zone_of[folder]} if has_space else HOT_PART),
        "has_space": has_space,
        "folders": ["pins", HOT_PART["folder"], *[folder] * has_space],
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
