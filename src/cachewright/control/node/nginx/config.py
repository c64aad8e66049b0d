"""Orders → nginx.conf. Nothing from a stranger's URL is written but as a quoted key of a map."""

import hashlib
import os
import re
import ssl
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from cachewright.control.node.nginx import runtime
from cachewright.control.node.nginx.build import INSTALL_LUA, INSTALL_OPENSSL, Build
from cachewright.control.node.nginx.deployment import deployment_data
from cachewright.control.node.nginx.headers import OF_PROXIES, OF_THE_VERDICT, ONLY_UNSHARED
from cachewright.control.node.nginx.hosts import Resolve, upstreams_of
from cachewright.control.node.nginx.lua_files import lua_folder, lua_literal
from cachewright.control.node.nginx.zones import Zones
from cachewright.control.protocol.closing import beyond_the_basics, closed
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import LONGEST_MESSAGE, LONGEST_PREFIX, PEER_NAME, Orders, hosts_of
from cachewright.errors import CachewrightError, some
from cachewright.formats.names import file_name
from cachewright.model.naming import LONGEST_TITLE, key_map
from cachewright.model.patterns import portable
from cachewright.model.tenant import Host

ERROR_SOCKET = "errors.sock"
# The fields of the naming rule that templates/without_lua knows. A host that has its own rule is closed instead.
_ENFORCED_WITHOUT_LUA = {"query", "strip", "key", "rules", "by_host"}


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
    tls_listen: tuple[str, ...] = ()  # Those of `listen` that are for HTTPS.
    socket_folder: str | None = None  # Of the agent's and the manager's sockets, if it has an agent.
    has_manager: bool = False  # If not, nginx itself evicts.
    cooperates: bool = False  # Whether the manager is asked about each miss.
    may_store: bool = True  # Without Lua, which looks at the disk for itself.
    tuning: Tuning = Tuning()


class Config(NamedTuple):
    text: str
    mark: str  # What nginx answers on its status server once it runs this.
    refusals: tuple[str, ...] = ()  # Why some hosts aren't served.


def render(
    orders: Orders,
    local: Local,
    build: Build,
    pinned: Collection[str],
    reactive: Mapping[str, float],
    zones: Zones,
    resolve: Resolve = lambda address: [address],
) -> Config:
    """`pinned` are the titles that are here, `reactive` is each pool's space, `resolve` gives a name's addresses."""
    orders = closed(orders, _unenforceable(orders, build))
    hosts = hosts_of(orders.tenants).values()
    routes = {title: peers_upstream(peers) for title, peers in orders.routes.items()}
    routes |= dict.fromkeys(pinned, "pin")
    if not build.has_lua:
        routes |= dict.fromkeys(orders.uncached, "pass")
        routes |= {prefix: "pass" for prefix in orders.uncached_prefixes if len(prefix) > LONGEST_TITLE}
    groups = {*orders.routes.values(), *((pin.peer,) for pin in orders.pins if pin.peer is not None)}
    deployment = deployment_data(orders, reactive, zones, resolve)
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
        has_aliases=any(host.aliases for host in hosts),
        origin_upstreams={name: address for host in hosts for name, address in upstreams_of(host).items()},
        tenant_logs=_tenant_logs(orders),
        lua_modules=_lua_modules(orders),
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
        map_size=max(2048, 4 * len(routes), 4 * sum(1 + len(host.aliases) for host in hosts)),
        peer_groups={peers_upstream(peers): peers for peers in sorted(groups)},
        uses_tls=any(map(_may_use_tls, hosts)),
        trusted=ssl.get_default_verify_paths().cafile or "/etc/ssl/certs/ca-certificates.crt",
    )
    mark = f"{orders.generation} {hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return Config(text.replace("\0", mark), mark, _refusals(hosts))


def _manager_options(local: Local) -> dict[str, float]:
    return {
        "timeout_ms": local.tuning.manager_patience_ms,
        "hits_flush": local.tuning.hits_flush_ms / 1000,
        "cooperates": local.cooperates,
    }


def peers_upstream(sites: Sequence[str]) -> str:
    return "peers_" + "_".join(map(label_of, sites))


def _unenforceable(orders: Orders, build: Build) -> dict[str, str]:
    """Return why this nginx can't serve some hosts as they are meant to be."""
    if build.has_lua:
        hosts = [] if build.has_openssl else hosts_of(orders.tenants).values()
        needs = {host.name: "origin_s3" if host.origin_s3 else f"auth = {host.auth}" for host in hosts if _signs(host)}
        return {name: f"{what} needs OpenSSL in nginx's Lua. {INSTALL_OPENSSL}" for name, what in needs.items()}
    if unenforced := orders.naming.model_dump(exclude_defaults=True).keys() - _ENFORCED_WITHOUT_LUA:
        what = min(unenforced).replace("without", "a query with a minus")
        raise CachewrightError(f"The scenario sets {what}, which needs Lua. {INSTALL_LUA}")
    return {name: f"{what} needs Lua. {INSTALL_LUA}" for name, what in beyond_the_basics(orders).items()}


def _signs(host: Host) -> bool:
    return host.scheme.is_on_openssl or host.origin_s3 is not None


def _may_use_tls(host: Host) -> bool:
    return (
        any(origin.tls for origin in host.origins) or host.auth_url.startswith("https") or bool(host.follow_redirects)
    )


def _refusals(hosts: Iterable[Host]) -> tuple[str, ...]:
    by_reason: dict[str, list[str]] = {}
    for host in hosts:
        if host.refusal:
            by_reason.setdefault(host.refusal, []).append(host.name)
    return tuple(f"Every request for {some(names)} is refused: {reason}" for reason, names in by_reason.items())


def _lua_modules(orders: Orders) -> list[str]:
    """Return those that the configuration calls. Some can be loaded only where a host needs them."""
    has_buckets = any(host.origin_s3 for host in hosts_of(orders.tenants).values())
    always = ["request", "deliver", "tunnel", "agent", "auth_service"]
    return [*always, *["s3"] * has_buckets, *["certificates"] * bool(orders.certificates)]


def _tenant_logs(orders: Orders) -> dict[str, dict[str, str]]:
    """Return, for each host that has a log, its file and what that says of the client."""
    logs = dict[str, dict[str, str]]()
    for tenant in orders.tenants:
        name = tenant.name if re.fullmatch(r"\w[\w.-]{0,200}", tenant.name, re.ASCII) else file_name(tenant.name)
        logs |= {
            each.name: {"file": f"{name}.log", "client": each.access_log} for each in tenant.hosts if each.access_log
        }
    return logs


def _json_text(text: str) -> str:
    """Spell text for a JSON string in a log_format, where a quote, a backslash or a $ would mean something to nginx."""
    units = re.findall("....", text.encode("utf-16-be").hex())
    return "".join(
        chr(int(unit, 16)) if re.fullmatch(r"[\w .-]", chr(int(unit, 16)), re.ASCII) else f"\\u{unit}" for unit in units
    )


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
        "json_text": _json_text,
        "portable": portable,
        "lua_literal": lua_literal,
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
