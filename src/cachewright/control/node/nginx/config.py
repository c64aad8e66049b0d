"""Orders → nginx.conf. Nothing from a stranger's URL is written but as a quoted key of a map."""

import hashlib
import os
import re
import ssl
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple
from urllib.parse import urlsplit

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from cachewright.control.node.nginx import runtime
from cachewright.control.node.nginx.build import INSTALL_LUA, Build
from cachewright.control.node.nginx.deployment import deployment_data
from cachewright.control.node.nginx.headers import OF_PROXIES, OF_THE_VERDICT, ONLY_UNSHARED
from cachewright.control.node.nginx.lua_files import lua_folder, lua_literal
from cachewright.control.node.nginx.zones import Zones
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import LONGEST_MESSAGE, LONGEST_PREFIX, PEER_NAME, Orders, hosts_of
from cachewright.errors import CachewrightError
from cachewright.model.naming import LONGEST_TITLE, key_map
from cachewright.model.patterns import portable

ERROR_SOCKET = "errors.sock"
# The fields of a host and of the naming rule that templates/without_lua knows. It learns no others.
_ENFORCED_WITHOUT_LUA = {"name", "origin", "tls", "auth", "auth_url", "secret", "fill_token", "cookies", "cors"}
_ENFORCED_WITHOUT_LUA |= {"default_ttl", "query", "strip", "key", "rules"}


class Tuning(NamedTuple):
    """The defaults are for an nginx that has a machine to itself."""

    workers: int | str = "auto"
    connections: int = 16_384  # Of each worker.
    most_files: int | None = None  # That a worker may open, where the system allows fewer than it would like.
    levels: int = 2  # How many hexadecimal digits of a file's name choose its folder.
    log_level: str = "error"
    log_flush_ms: int = 1000
    hits_flush_ms: int = 200  # Until the manager is told of them.
    manager_patience_ms: int = 60  # Then a miss goes upward, and isn't kept.

    @property
    def open_files(self) -> int:
        return min(4 * self.connections, self.most_files or 4 * self.connections)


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
    has_manager: bool = False  # If not, nginx itself evicts.
    cooperates: bool = False  # Whether the manager is asked about each miss.
    may_store: bool = True  # Without Lua, which looks at the disk for itself.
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
    zones: Zones,
    resolve: Callable[[str], Sequence[str]] = lambda address: [address],
) -> Config:
    """`pinned` are the titles that are here, `reactive` is each pool's space, `resolve` gives a name's addresses."""
    if not build.has_lua:
        _refuse_what_needs_lua(orders)
    routes = {title: peers_upstream(peers) for title, peers in orders.routes.items()}
    routes |= dict.fromkeys(pinned, "pin")
    if not build.has_lua:
        routes |= dict.fromkeys(orders.uncached, "pass")
        routes |= {prefix: "pass" for prefix in orders.uncached_prefixes if len(prefix) > LONGEST_TITLE}
    groups = {*orders.routes.values(), *((pin.peer,) for pin in orders.pins if pin.peer is not None)}
    deployment = deployment_data(orders, reactive, zones)
    deployment |= {
        "has_titles": bool(routes),
        "levels": local.tuning.levels,
        "connections": min(local.tuning.connections, local.tuning.open_files),
        "manager": _manager_options(local) if local.has_manager else None,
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
        zones=zones.all,
        pins_zone="$cw_zone" if build.has_lua else "pins",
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


def _manager_options(local: Local) -> dict[str, float]:
    return {
        "timeout_ms": local.tuning.manager_patience_ms,
        "hits_flush": local.tuning.hits_flush_ms / 1000,
        "cooperates": local.cooperates,
    }


def peers_upstream(sites: Sequence[str]) -> str:
    return "peers_" + "_".join(map(label_of, sites))


def _refuse_what_needs_lua(orders: Orders) -> None:
    for name, part in [("The scenario", orders.naming), *hosts_of(orders.tenants).items()]:
        given = part.model_dump(exclude_defaults=True)
        if given.get("auth") not in (None, "public", "secure_link", "auth_request"):
            raise CachewrightError(f"{name} has auth = {given['auth']}, which needs Lua. {INSTALL_LUA}")
        if unenforced := given.keys() - _ENFORCED_WITHOUT_LUA:
            raise CachewrightError(f"{name} sets {min(unenforced)}, which needs Lua. {INSTALL_LUA}")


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
        "runtime_file": runtime.FILE,
        "longest_runtime": runtime.LONGEST,
    }
    templates.globals |= {"longest_message": LONGEST_MESSAGE, "longest_prefix": LONGEST_PREFIX}
    templates.globals |= {"proxy_headers": OF_PROXIES, "unshared_headers": ONLY_UNSHARED}
    templates.globals |= {"verdict_headers": OF_THE_VERDICT}
    return templates.get_template("nginx.conf")
