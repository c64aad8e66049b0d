"""Orders → nginx.conf. Nothing from a stranger's URL is written but as a quoted key of a map."""

import hashlib
import math
import os
import re
import ssl
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from cachewright.control.node.nginx.build import Build
from cachewright.control.node.storage.layout import Layout
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import LONGEST_MESSAGE, LONGEST_PREFIX, PEER_NAME, Orders, hosts_of
from cachewright.model.naming import LONGEST_TITLE, key_map
from cachewright.model.patterns import portable
from cachewright.model.tenant import Host

BLOCK = 4096
FILES_PER_MB = 8000  # Of nginx's index.
_SMALL_FILE = 2**15
_HOT_SHARE, _LEAST_HOT_SPACE = 0.01, 16 << 20  # For hot files that belong to another server of the site.
_INDEX_SHARE = 0.25  # Of the machine's memory, at most.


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
    routes = {title: "peers_" + "_".join(map(label_of, peers)) for title, peers in orders.routes.items()}
    routes |= dict.fromkeys(pinned, "pin") | dict.fromkeys(orders.uncached, "pass")
    routes |= {prefix: "pass" for prefix in orders.uncached_prefixes if len(prefix) > LONGEST_TITLE}
    groups = {*orders.routes.values(), *((pin.peer,) for pin in orders.pins if pin.peer is not None)}
    # A zone goes on counting the files that a manager has removed, so lru starts with another.
    zone_prefix = "managed" if local.is_managed else "reactive"
    hosts = list(hosts_of(orders.tenants).values())
    number_of = {server.name: number for number, server in enumerate(orders.servers)}
    site = [number_of[server.name] for server in orders.usable_at(orders.site)]
    space_of = layout.space_by_folder(orders, reactive)
    zone_of = {folder: f"{zone_prefix}_{layout.zone(folder)}" for folder in space_of}
    folders = [layout.folder_of[tenant.name] for tenant in hosts]

    def by_policy(mapped: str, header: str, heeding: Iterable[Host]) -> str:
        """The cheapest expression for a request header that only some tenants heed."""
        return {0: "", len(hosts): header}.get(len(list(heeding)), mapped)

    text = _template().render(
        by_policy=by_policy,
        orders=orders,
        hosts=hosts,
        me=number_of[orders.name],
        local=local,
        tuning=local.tuning,
        build=build,
        lua=build.has_lua,
        lua_digest=hashlib.sha256(repr(lua_sources()).encode()).hexdigest()[:12],
        resolve=resolve,
        peer_listen=local.peer_listen or orders.server(orders.name).address,
        managed=local.is_managed,
        site=site if build.has_lua and site not in ([], [number_of[orders.name]]) else [],
        hot_space=max(int(orders.capacity * _HOT_SHARE), _LEAST_HOT_SPACE),
        peer_name=PEER_NAME,
        longest_message=LONGEST_MESSAGE,
        longest_prefix=LONGEST_PREFIX,
        signing=[tenant for tenant in hosts if tenant.auth == "secure_link"],
        zones=[zone_of.get(folder, "") for folder in folders],
        zone_of=zone_of,
        folders=[f"reactive/{folder}" if folder in space_of else "" for folder in folders],
        as_root=os.geteuid() == 0,
        route_map=_route_map(routes),
        map_size=max(2048, 4 * len(routes)),
        peer_groups={"peers_" + "_".join(map(label_of, peers)): peers for peers in sorted(groups)},
        # nginx evicts on reaching max_size, not on passing it.
        reactive={folder: int(space) + BLOCK for folder, space in space_of.items()},
        index_mb=index_mb(orders),
        slice=int(orders.slice),
        key=None if orders.naming.key is None else key_map(orders.naming.key),
        origins=[f"{'https' if tenant.tls else 'http'}://origin_{number}" for number, tenant in enumerate(hosts)],
        origin_names=[tenant.origin.rpartition(":")[0] for tenant in hosts],
        fill_tokens=[tenant.fill_token and f"Bearer {tenant.fill_token}" for tenant in hosts],
        uses_tls=any(tenant.tls or tenant.auth_url.startswith("https") for tenant in hosts),
        trusted=ssl.get_default_verify_paths().cafile or "/etc/ssl/certs/ca-certificates.crt",
    )
    mark = f"{orders.generation} {hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return Config(text.replace("\0", mark), mark)


def index_mb(orders: Orders) -> int:
    """The size of each zone's index. nginx maps it whole at its start, and forgets the zone if its size changes."""
    wanted = 2 ** math.ceil(math.log2(8 + orders.capacity / _SMALL_FILE / FILES_PER_MB))
    affordable = _memory() * _INDEX_SHARE / (1 + len(orders.reactive)) / 2**20
    return int(min(wanted, max(affordable, 8)))


@cache
def _memory() -> int:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):  # In a container.
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


@cache
def lua_sources() -> dict[str, bytes]:
    """By their paths in nginx's folder."""
    folder = files("cachewright.control.node.nginx") / "lua/cachewright"
    return dict(sorted((f"lua/cachewright/{file.name}", file.read_bytes()) for file in folder.iterdir()))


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
        "seconds": lambda ttl: "" if ttl is None else str(math.ceil(min(ttl, 2**31))),
        "lua_text": lambda text: '"' + "".join(f"\\{byte}" for byte in text.encode()) + '"',
        "url_parts": urlsplit,
        "regex": lambda pattern: quoted("~" + portable(pattern)),
        "literal": re.escape,
        "by_prefix": lambda names: sorted(names, key=lambda name: name + "="),  # As the logs' rule sorts parameters.
        "map_key": lambda host: "\\\\" + host,  # A backslash keeps a host called `default` from being a directive.
    }
    return templates.get_template("nginx.conf", globals={"mark": "\0"})
