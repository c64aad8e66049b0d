"""Orders → nginx.conf. Nothing from a stranger's URL is written but as a quoted key of a map."""

import hashlib
import math
import os
import re
import ssl
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from cachewright.control.nginx.naming import for_nginx, key_map
from cachewright.control.protocol import Orders

BLOCK = 4096
_KEYS_PER_MB, _SMALL_FILE = 8000, 2**17


@dataclass(frozen=True)
class Local:
    """What belongs to one machine, and not to the plan."""

    listen: str
    inner_port: int
    secret: str  # Of the inner port.
    peer_listen: str | None = None  # Where it differs from the address that other caches use.
    certificate: tuple[str, str] | None = None
    scale: float | None = None  # In the lab: the bytes that stand for one unit of size.


class Config(NamedTuple):
    text: str
    mark: str  # What nginx answers on its status server once it runs this.


def render(orders: Orders, local: Local, pinned: Collection[str], reactive: tuple[float, ...]) -> Config:
    """`pinned` are the titles that are wholly here, and `reactive` is each pool's space."""
    routes = {title: "peers_" + "_".join(map(str, peers)) for title, peers in orders.routes.items()}
    routes |= dict.fromkeys(pinned, "pin") | dict.fromkeys(orders.uncached, "pass")
    groups = {*orders.routes.values(), *((pin.peer,) for pin in orders.pins if pin.peer is not None)}
    scale = local.scale or 1.0
    text = _template().render(
        orders=orders,
        local=local,
        as_root=os.geteuid() == 0,
        route_map=_route_map(routes),
        map_size=max(2048, 4 * len(routes)),
        peer_groups={"peers_" + "_".join(map(str, peers)): peers for peers in sorted(groups)},
        # nginx evicts on reaching max_size, not on passing it.
        reactive={pool: int(space * scale) + BLOCK for pool, space in enumerate(reactive) if space > 0},
        keys_mb=2
        ** math.ceil(
            math.log2(1 + 4 * orders.capacity * scale / _SMALL_FILE / _KEYS_PER_MB + (local.scale is None) * 7)
        ),
        slice=disk_length(orders.slice * scale) if local.scale else int(orders.slice),
        key=None if orders.naming.key is None else key_map(orders.naming.key),
        origins=[
            f"{'https' if tenant.tls else 'http'}://origin_{number}" for number, tenant in enumerate(orders.tenants)
        ],
        origin_names=[tenant.origin.rpartition(":")[0] for tenant in orders.tenants],
        fill_tokens=[tenant.fill_token and f"Bearer {tenant.fill_token}" for tenant in orders.tenants],
        uses_tls=any(tenant.tls or tenant.auth_url.startswith("https") for tenant in orders.tenants),
        trusted=ssl.get_default_verify_paths().cafile or "/etc/ssl/certs/ca-certificates.crt",
    )
    mark = f"{orders.generation} {hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return Config(text.replace("\0", mark), mark)


def disk_length(size: float) -> int:
    """For the lab: a body that, with the headers that nginx stores, fills this much of the disk in whole blocks."""
    return max(1, round(size / BLOCK)) * BLOCK - 1024


def quoted(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n").replace("\r", "\\r")
    return f'"{escaped.replace(chr(0), "")}"'


def _route_map(routes: Mapping[str, str]) -> str:
    """Plain keys ignore case and may not repeat, so titles that differ only in case are spelled out as regexes."""
    alike = Counter(title.lower() for title in routes)
    keys = (f"/{title}" if alike[title.lower()] == 1 else f"~^/{re.escape(title)}$" for title in routes)
    return "\n".join(
        sorted(f"        {quoted(key)} {route};" for key, route in zip(keys, routes.values(), strict=True))
    )


@cache
def _template() -> Template:
    loader = PackageLoader("cachewright.control")
    templates = Environment(loader=loader, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    templates.filters |= {
        "quoted": quoted,
        "unnamed": for_nginx,
        "regex": lambda pattern: quoted("~" + for_nginx(pattern)),
        "literal": re.escape,
        "by_prefix": lambda names: sorted(names, key=lambda name: name + "="),  # As the logs' rule sorts parameters.
        "map_key": lambda host: "\\\\" + host,  # A backslash keeps a host called `default` from being a directive.
    }
    return templates.get_template("nginx.conf", globals={"mark": "\0"})
