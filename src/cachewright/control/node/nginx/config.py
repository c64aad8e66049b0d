"""Orders → nginx.conf. Nothing from a stranger's URL is written but as a quoted key of a map."""

import hashlib
import math
import os
import re
import ssl
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from cachewright.control.node.nginx.build import INSTALL_LUA, Build
from cachewright.control.node.nginx.deployment import HOT_PART, deployment_data
from cachewright.control.node.nginx.headers import OF_PROXIES, OF_THE_VERDICT, ONLY_UNSHARED
from cachewright.control.node.nginx.lua_files import lua_folder, lua_literal
from cachewright.control.node.storage.layout import Layout
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import LONGEST_MESSAGE, LONGEST_PREFIX, PEER_NAME, Orders, hosts_of
from cachewright.errors import CachewrightError
from cachewright.model.naming import LONGEST_TITLE, key_map
from cachewright.model.patterns import portable

BLOCK = 4096
ERROR_SOCKET = "errors.sock"
FILES_PER_MB = 8000  # Of nginx's index.
_SMALL_FILE = 2**15
_HOT_SHARE, _LEAST_HOT_SPACE = 0.01, 16 << 20
_INDEX_SHARE = 0.125  # Of the machine's memory, at most, for one zone.
_LARGEST_LEASE_INDEX_MB = 1024  # There may be many, and nginx fills 0.6% of each at its start.
# The fields of a host and of the naming rule that templates/without_lua knows. It learns no others.
_ENFORCED_WITHOUT_LUA = {"name", "origin", "tls", "auth", "auth_url", "secret", "fill_token", "cookies", "cors"}
_ENFORCED_WITHOUT_LUA |= {"default_ttl", "query", "strip", "key", "rules"}


class Tuning(NamedTuple):
    """The defaults are for an nginx that has a machine to itself."""

    workers: int | str = "auto"
    connections: int = 16_384  # Of each worker.
    levels: int = 2  # How many hexadecimal digits of a file's name choose its folder.
    log_level: str = "error"
    log_flush_ms: int = 1000
    hits_flush_ms: int = 200  # Until the manager is told of them.
    manager_patience_ms: int = 60  # Then a miss goes upward, and isn't kept.


@dataclass(frozen=True)
class Local:
    """What belongs to one machine, and not to the plan."""

    listen: tuple[str, ...]
    inner_port: int
    secret: str  # Of the inner port.
    peer_listen: str | None = None  # Where it differs from the address that other caches use.
    certificate: tuple[str, str] | None = None
    trusted_proxies: tuple[str, ...] = ()  # Load balancers, whose word on a client's address is taken.
    proxy_protocol: bool = False
    socket_folder: str | None = None  # Of the agent's and the manager's sockets, if it has an agent.
    is_managed: bool = False  # Whether a manager runs the reactive part.
    tuning: Tuning = Tuning()


class Config(NamedTuple):
    text: str
    mark: str  # What nginx answers on its status server once it runs this.


class Zone(NamedTuple):
    """A folder of copies, and nginx's index of them."""

    name: str
    folder: str
    index_mb: int
    space: int | None  # At which nginx evicts, if that is its job.
    inactive: str = "10y"


def render(
    orders: Orders,
    local: Local,
    build: Build,
    pinned: Collection[str],
    reactive: Mapping[str, float],
    layout: Layout,
    resolve: Callable[[str], Sequence[str]] = lambda address: [address],
) -> Config:
    """`pinned` are the titles that are here, `reactive` is each pool's space, `resolve` gives a name's addresses."""
    if not build.has_lua:
        _refuse_what_needs_lua(orders)
    routes = {title: peers_upstream(peers) for title, peers in orders.routes.items()}
    routes |= dict.fromkeys(pinned, "pin") | dict.fromkeys(orders.uncached, "pass")
    routes |= {prefix: "pass" for prefix in orders.uncached_prefixes if len(prefix) > LONGEST_TITLE}
    groups = {*orders.routes.values(), *((pin.peer,) for pin in orders.pins if pin.peer is not None)}
    zones = _zones(orders, local, reactive, layout)
    deployment = deployment_data(orders, layout, {zone.folder: zone.name for zone in zones})
    deployment |= {
        "has_titles": bool(routes),
        "levels": local.tuning.levels,
        "manager": _manager_options(local.tuning) if local.is_managed else None,
    }
    text = _template().render(
        orders=orders,
        deployment=deployment,
        hosts=list(deployment["hosts"].values()),
        me=label_of(orders.name),
        position=orders.servers.index(orders.server(orders.name)),
        local=local,
        tuning=local.tuning,
        build=build,
        left_to_lua="Cache-Control Expires" if build.has_lua else "",
        resolve=resolve,
        peer_listen=local.peer_listen or orders.server(orders.name).address,
        zones=zones,
        key=None if orders.naming.key is None else key_map(orders.naming.key),
        as_root=os.geteuid() == 0,
        route_map=_route_map(routes),
        map_size=max(2048, 4 * len(routes), 4 * len(deployment["hosts"])),
        peer_groups={peers_upstream(peers): peers for peers in sorted(groups)},
        uses_tls=any(host.tls or host.auth_url.startswith("https") for host in hosts_of(orders.tenants).values()),
        trusted=ssl.get_default_verify_paths().cafile or "/etc/ssl/certs/ca-certificates.crt",
    )
    mark = f"{orders.generation} {hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return Config(text.replace("\0", mark), mark)


def index_mb(orders: Orders) -> int:
    """Size the index of the pins, and that of the shared pool.

    When a zone's size changes, nginx keeps its files but forgets their order of use. So this goes by the capacity of
    the whole site, which no tenant and no other server changes.
    """
    site_capacity = orders.capacity * sum(server.site == orders.site for server in orders.servers)
    wanted = 2 ** math.ceil(math.log2(8 + round(site_capacity) / _SMALL_FILE / FILES_PER_MB))
    affordable = _memory() * _INDEX_SHARE / 2**20
    return int(min(wanted, max(affordable, 8)))


def _zones(orders: Orders, local: Local, reactive: Mapping[str, float], layout: Layout) -> list[Zone]:
    size = index_mb(orders)
    zones = [Zone("pins", "pins", size, None)]
    # A zone goes on counting the files that a manager has removed, so lru starts with another.
    prefix = "managed" if local.is_managed else "reactive"
    for folder, space in layout.space_by_folder(orders, reactive).items():
        own_size = size if folder == layout.shared else min(size, _LARGEST_LEASE_INDEX_MB)
        limit = None if local.is_managed else int(space) + BLOCK  # nginx evicts on reaching it, not on passing it.
        zones.append(Zone(f"{prefix}_{layout.zone(folder)}", f"reactive/{folder}", own_size, limit))
    hot_space = max(int(orders.capacity * _HOT_SHARE), _LEAST_HOT_SPACE)
    return [*zones, Zone(HOT_PART["zone"], HOT_PART["folder"], 16, hot_space, "10s")]


def _manager_options(tuning: Tuning) -> dict[str, float]:
    return {"timeout_ms": tuning.manager_patience_ms, "hits_flush": tuning.hits_flush_ms / 1000}


def peers_upstream(sites: Sequence[str]) -> str:
    return "peers_" + "_".join(map(label_of, sites))


def _refuse_what_needs_lua(orders: Orders) -> None:
    for name, part in [("The scenario", orders.naming), *hosts_of(orders.tenants).items()]:
        given = part.model_dump(exclude_defaults=True)
        if given.get("auth") not in (None, "public", "secure_link", "auth_request"):
            raise CachewrightError(f"{name} has auth = {given['auth']}, which needs Lua. {INSTALL_LUA}")
        if unenforced := given.keys() - _ENFORCED_WITHOUT_LUA:
            raise CachewrightError(f"{name} sets {min(unenforced)}, which needs Lua. {INSTALL_LUA}")


@cache
def _memory() -> int:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):  # In a container.
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def quoted(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n").replace("\r", "\\r")
    return f'"{escaped.replace(chr(0), "")}"'


def _route_map(routes: Mapping[str, str]) -> str:
    alike = Counter(title.lower() for title in routes)

    def key_of(title: str) -> str:
        if len(title) > LONGEST_TITLE:
            return f"~^/{re.escape(title[:LONGEST_PREFIX])}"
        if alike[title.lower()] > 1:  # Plain keys ignore case, and may not repeat.
            return f"~^/{re.escape(title)}$"
        return f"/{title}"

    return "\n".join(sorted(f"        {quoted(key_of(title))} {route};" for title, route in routes.items()))


@cache
def _template() -> Template:
    loader = PackageLoader("cachewright.control.node.nginx")
    templates = Environment(
        loader=loader, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    )
    templates.filters |= {
        "quoted": quoted,
        "label": label_of,
        "portable": portable,
        "lua_literal": lua_literal,
        "url_parts": urlsplit,
        "regex": lambda pattern: quoted("~" + portable(pattern)),
        "literal": re.escape,
        "by_prefix": lambda names: sorted(names, key=lambda name: name + "="),  # As the logs' rule sorts parameters.
        "map_key": lambda host: "\\\\" + host,  # A backslash keeps a host called `default` from being a directive.
    }
    templates.tests["extends"] = lambda longer, name: longer != name and longer.startswith(name)
    templates.globals |= {
        "mark": "\0",
        "lua_folder": lua_folder(),
        "peer_name": PEER_NAME,
        "error_socket": ERROR_SOCKET,
    }
    templates.globals |= {"longest_message": LONGEST_MESSAGE, "longest_prefix": LONGEST_PREFIX}
    templates.globals |= {"proxy_headers": OF_PROXIES, "unshared_headers": ONLY_UNSHARED}
    templates.globals |= {"verdict_headers": OF_THE_VERDICT}
    return templates.get_template("nginx.conf")
