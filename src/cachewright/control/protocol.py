"""What the controller and the agents say to each other.

Either side may be of an earlier release, so a new field needs a default, and an unknown one is ignored.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal, NotRequired

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints, model_validator
from typing_extensions import TypedDict  # Pydantic needs this one before Python 3.12.

PROTOCOL = 2  # An agent that doesn't say speaks 1: it purges only titles, and reports no usage.
LONGEST_URL = 2000
LONGEST_TITLE = 400  # So that it can be a key of an nginx map.
LONGEST_PREFIX = 1000  # So that its regex, with up to four bytes to a character, is a word that nginx can read.
SIGNATURE = ("md5", "expires")  # The parameters of secure_link.
REPORT_ROWS = 20_000
CHANGES = "changes"  # In the header A-IM, from an agent that takes OrderChanges.
PEERS_TRIED = 2  # Of those that pin a title.
LONGEST_MESSAGE = 64 << 20  # Between managers.
PEER_NAME = "cachewright.peer"  # In the certificate that all caches share.
_LABEL = r"[a-z0-9_](?:[a-z0-9_-]*[a-z0-9])?"
HOST = rf"{_LABEL}(?:\.{_LABEL})*"
ADDRESS = rf"(?:{HOST}|\[[0-9a-f:.]+\]):[0-9]{{1,5}}"
PAGE_ORIGIN = rf"[a-z][a-z0-9+.-]*://(?:{HOST}|{ADDRESS})"
PLAIN_URL = rf"{HOST}/[!-~]*"
_URL = re.compile(PLAIN_URL)


def is_plain_url(url: str) -> bool:
    """Only such a URL is ever pinned: a host, then a path with no space, control or non-ASCII character."""
    return len(url) <= LONGEST_URL and _URL.fullmatch(url) is not None


def _plain(url: str) -> str:
    if not is_plain_url(url):
        raise ValueError("must be a host and a path, with no scheme, space or non-ASCII character")
    return url


Url = Annotated[str, AfterValidator(_plain)]
Host = Annotated[str, StringConstraints(pattern=f"^{HOST}$", max_length=253)]
Address = Annotated[str, StringConstraints(pattern=f"^{ADDRESS}$")]
Secret = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9 ._~+/=:-]*$", max_length=2000)]
Amount = Annotated[float, Field(ge=0, le=1e18, allow_inf_nan=False)]
Moment = Annotated[float, Field(ge=0, le=1e10, allow_inf_nan=False)]


class Message(BaseModel):
    model_config = ConfigDict(frozen=True)


class Tenant(Message):
    host: Host
    origin: Address
    tls: bool = False
    pool: int = 0  # Of reactive space, and of the room for pins.
    auth: Literal["", "public", "secure_link", "auth_request"] = ""
    auth_url: Annotated[str, StringConstraints(pattern=rf"^(?:https?://{ADDRESS}/[A-Za-z0-9._~/-]*)?$")] = ""
    secret: Secret = ""
    fill_token: Secret = ""
    cookies: Literal["bypass", "ignore"] = "bypass"
    cors: tuple[Annotated[str, StringConstraints(pattern=rf"^(?:\*|{PAGE_ORIGIN})$")], ...] = ()
    default_ttl: Amount | None = None


def pools_by_host(tenants: Iterable[Tenant]) -> dict[str, int]:
    return {tenant.host: tenant.pool for tenant in tenants}


class Rule(Message):
    pattern: str
    ttl: float | None = None
    pin: bool = True


class Naming(Message):
    """The scenario's rule for what a URL is called."""

    query: Literal["keep", "drop"] | tuple[Annotated[str, StringConstraints(pattern=r"^[\w.-]+$")], ...] = "keep"
    strip: str | None = None
    key: str | None = None
    rules: tuple[Rule, ...] = ()


class Pin(Message):
    title: Url  # The name that nginx gives these URLs.
    urls: tuple[Url, ...]
    size: float
    peer: int | None = None  # The cache to load from, if not the origin.
    wait: bool = False  # For a nearer cache to load it first.


class Purge(Message):
    titles: tuple[str, ...] = ()
    prefixes: tuple[str, ...] = ()  # Of URLs.


class Server(Message):
    """One machine of a site. They are numbered by their order in the orders."""

    name: str
    node: int
    address: Address  # Its peer port.
    is_usable: bool = True  # It is in the routes.
    is_sound: bool = (
        True  # It is neither drained nor behind with a purge. Whether it lives, managers see for themselves.
    )


class Cooperation(Message):
    """A region's managers, numbered by their order in `members`."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    members: tuple[int, ...]  # Servers.
    between: tuple[tuple[float, ...], ...]
    to_origin: tuple[float, ...]
    sync: float

    def team(self, orders: "Orders") -> tuple[tuple[str, ...], tuple[str, ...]]:
        """What the numbers of managers and of pools stand for. Managers must agree on it to understand each other."""
        pools = sorted(
            f"{tenant.pool} {tenant.host}" for tenant in orders.tenants if tenant.pool < len(orders.reactive) - 1
        )
        return tuple(orders.servers[server].name for server in self.members), tuple(pools)


class Node(Message):
    name: str
    has_cache: bool
    pin_space: float
    parent: int
    region: int


class Terms(Message):
    """What the managers plan by, when the controller doesn't."""

    method: str
    bloom: float | None
    seed: int
    alpha: float | None
    replan: float
    half_life: float
    silence: float  # After which a manager is left out.
    fill_weight: float
    fill_budget: float | None
    from_peers: bool
    leases: dict[str, float]  # By host: the part that is for pins.
    nodes: tuple[Node, ...]
    links: tuple[tuple[int, int], ...]
    link_cost: tuple[float, ...]
    origins: tuple[int, ...]
    origin_cost: float


class PeerTls(Message):
    certificate: str
    key: str


class Orders(Message):
    """All that one server should be. `cache` is its site's node; `addresses` has a peer port of each site."""

    cache: int
    name: str
    generation: int
    tenants: tuple[Tenant, ...]
    naming: Naming
    peer_secret: Secret
    addresses: dict[int, Address]
    parents: tuple[int, ...]  # Those that can be used, nearest first.
    capacity: float
    reactive: tuple[float, ...]  # By pool.
    pin_room: tuple[float, ...]
    slice: float
    pins: tuple[Pin, ...] = ()  # The most useful first.
    routes: dict[Url, tuple[int, ...]] = Field(default_factory=dict)
    from_reactive: bool = False
    window: tuple[float, float] | None = None
    fill_rate: float | None = None  # Bytes per second.
    purges: dict[int, tuple[Url, ...]] = Field(default_factory=dict)  # Those that this cache hasn't confirmed.
    purged_prefixes: dict[int, tuple[Url, ...]] = Field(default_factory=dict)  # Of the same purges.
    uncached: tuple[Url, ...] = ()  # Titles whose purge some cache is still working on.
    uncached_prefixes: tuple[Url, ...] = ()  # Of URLs; one that is longer than LONGEST_TITLE, of titles too.
    drained: bool = False
    server: int = 0
    servers: tuple[Server, ...] = ()
    cooperation: Cooperation | None = None
    message_key: Secret = ""  # Unlike `peer_secret`, it never travels between caches.
    peer_tls: PeerTls | None = None
    terms: Terms | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_servers(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """In protocol 1, each site is one server."""
        if "servers" in fields:
            return fields
        nodes = [int(node) for node in fields["addresses"]]
        servers = [{"name": str(node), "node": int(node), "address": own} for node, own in fields["addresses"].items()]
        return fields | {"servers": servers, "server": nodes.index(fields["cache"])}

    def usable_at(self, node: int) -> list[int]:
        return [number for number, server in enumerate(self.servers) if server.node == node and server.is_usable]

    def sound_at(self, node: int) -> list[int]:
        return [number for number, server in enumerate(self.servers) if server.node == node and server.is_sound]


class OrderChanges(Message):
    """From the orders that an agent has to the current ones, while their pins are the same. As in RFC 3229."""

    head: Orders  # Everything but the pins and the routes.
    routes: dict[Url, tuple[int, ...]]  # Those that differ. One that is gone is empty.
    sources: dict[int, tuple[int | None, bool]]  # A pin's place among the pins → its `peer` and `wait`.

    def applied_to(self, pins: Sequence[Pin], routes: dict[str, tuple[int, ...]]) -> Orders:
        pins = list(pins)
        for place, (peer, wait) in self.sources.items():
            pins[place] = pins[place].model_copy(update={"peer": peer, "wait": wait})
        routes = routes | self.routes
        # In order, so that the same routes give nginx the same configuration.
        routes = {title: routes[title] for title in sorted(routes) if routes[title]}
        return self.head.model_copy(update={"pins": tuple(pins), "routes": routes})


class Count(TypedDict):
    """The requests for one URL, or one range of it, in one minute. A dict, since a model takes far longer to make."""

    time: Moment
    url: Annotated[str, StringConstraints(max_length=LONGEST_URL)]
    requests: Annotated[int, Field(ge=1, le=10**8)]
    bytes: Amount
    size: NotRequired[Amount | None]
    offset: NotRequired[Amount | None]
    hits: NotRequired[Annotated[int, Field(ge=0, le=10**8)]]


class Usage(Message):
    """One kind of a tenant's traffic at a cache, in one minute."""

    time: Moment
    host: Annotated[str, StringConstraints(max_length=253)]
    kind: Literal["served", "fill", "bypass", "error", "by_origin"]
    # Where served and filled bytes came from, as the log has it; a bypass's reason; an error's status.
    detail: Annotated[str, StringConstraints(pattern=r"^[a-z0-9-]{0,30}$")] = ""
    requests: Amount = 0
    bytes: Amount = 0
    fetched: Amount = 0  # More than `bytes` where a range had to be fetched as whole slices.


class Report(Message):
    """Sent until it is acknowledged, and counted once: the controller remembers each stream's last number."""

    stream: Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{8,64}$")]
    number: Annotated[int, Field(ge=1, lt=2**62)]
    counts: Annotated[tuple[Count, ...], Field(max_length=REPORT_ROWS)]
    usage: tuple[Usage, ...] = ()


class ManagerStatus(Message):
    peers: int  # Those whose contents it knows.
    peers_expected: int
    files: int
    used: Amount
    messages: int  # Sent since it started.
    message_bytes: int


class AgreementStatus(Message):
    """The last agreement on pins that a server had a part in."""

    method: Annotated[str, StringConstraints(max_length=30)]
    generation: int
    time: Moment  # Of its call.
    members: int
    left_out: tuple[str, ...]
    calls: int  # More than one if it had to begin again.
    rounds: int  # Of the last call.
    messages: int  # That this server sent, in all the calls.
    message_bytes: int
    seconds: Amount
    pins: int  # Of its site.


class Status(Message):
    generation: Annotated[int, Field(ge=0, lt=2**62)] = 0  # The one that nginx is confirmed to serve.
    serving: bool = False
    wanted: Amount = 0  # Of the generation's pins, how much there is and how much is loaded.
    loaded: Amount = 0
    purged: Annotated[int, Field(ge=0, lt=2**62)] = 0  # The last purge that is done.
    problem: Annotated[str, StringConstraints(max_length=2000)] = ""
    held: tuple[Url, ...] | None = None  # The titles that peers may be sent here for; None if unchanged.
    protocol: int = 1
    removed: dict[int, int] = Field(default_factory=dict)  # The files that each of its latest purges removed.
    waiting: Annotated[str, StringConstraints(max_length=2000)] = ""  # Why it isn't loading the pins that it lacks.
    warnings: tuple[Annotated[str, StringConstraints(max_length=2000)], ...] = ()
    unpinnable: dict[Url, str] = Field(default_factory=dict)  # Titles of which no file may be pinned, and why.
    manager: ManagerStatus | None = None
    agreement: AgreementStatus | None = None


def parse_address(text: str) -> str:
    """A port alone is on loopback."""
    address = f"127.0.0.1:{text.strip()}" if text.strip().isdigit() else text.strip().lower()
    if not re.fullmatch(ADDRESS, address) or not 0 < int(address.rpartition(":")[2]) < 65_536:
        raise ValueError("is not HOST:PORT. Write one such as 192.0.2.1:8081")
    return address
