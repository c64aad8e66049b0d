"""What the controller tells a server to be."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import ConfigDict, Field, StringConstraints

from cachewright.control.protocol.fields import Message, Url
from cachewright.model.naming import Naming
from cachewright.model.tenant import Address, Host, Secret, Tenant

CHANGES = "changes"  # In the header A-IM, from an agent that takes OrderChanges.
REMOVED = "Cachewright-Removed"  # The header of a refusal to a server that is no longer in the deployment.
LONGEST_PREFIX = 1000  # So that its regex, with up to four bytes to a character, is a word that nginx can read.
LONGEST_MESSAGE = 64 << 20  # Between managers.
LONGEST_WAIT = 30  # Seconds, for an alert.
PEERS_TRIED = 2  # Of those that pin a title.
PEER_NAME = "cachewright.peer"  # In the certificate that all caches share.


def hosts_of(tenants: Iterable[Tenant]) -> dict[str, Host]:
    return {host.name: host for tenant in tenants for host in tenant.hosts}


def pools_by_host(tenants: Iterable[Tenant]) -> dict[str, str]:
    return {host.name: tenant.pool for tenant in tenants for host in tenant.hosts}


class Pin(Message):
    title: Url  # The name that nginx gives these URLs.
    urls: tuple[Url, ...]
    size: float
    peer: str | None = None  # The site to load from, if not the origin.
    wait: bool = False  # For a nearer cache to load it first.


class Pattern(Message):
    """The URLs that a regex matches. What can't match a regex takes all with their prefix instead."""

    prefix: Url
    regex: Annotated[str, StringConstraints(pattern="^[!-~]+$")]  # Python and PCRE read it alike.


class Purge(Message):
    titles: tuple[str, ...] = ()
    prefixes: tuple[str, ...] = ()  # Of URLs.
    patterns: tuple[Pattern, ...] = ()

    @property
    def all_prefixes(self) -> tuple[str, ...]:
        return *self.prefixes, *(pattern.prefix for pattern in self.patterns)


class Server(Message):
    """One machine of a site."""

    name: str
    site: str
    address: Address  # Its peer port.
    is_usable: bool = True  # It is in the routes.
    # It is neither drained nor behind with a purge. Whether it lives, managers see for themselves.
    is_sound: bool = True


class Cooperation(Message):
    """The servers of a region whose managers cooperate, and what a byte costs between them, in that order."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    members: tuple[str, ...]
    between: tuple[tuple[float, ...], ...]
    to_origin: tuple[float, ...]
    sync: float


class Node(Message):
    name: str
    has_cache: bool
    pin_space: float
    parent: str | None
    region: int  # The same for nodes whose managers plan together.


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
    leases: dict[str, float]  # By tenant: the part that is for pins.
    nodes: tuple[Node, ...]
    links: tuple[tuple[str, str], ...]
    link_cost: tuple[float, ...]
    origins: tuple[str, ...]
    origin_cost: float


class PeerTls(Message):
    certificate: str
    key: str


class Certificate(Message):
    hosts: tuple[str, ...]
    pem: str  # The chain, and then the key.


class Orders(Message):
    """All that one server should be."""

    name: str
    site: str
    version: int = 0  # Of the deployment; 0 from a controller that keeps none.
    generation: int
    tenants: tuple[Tenant, ...]
    naming: Naming
    servers: tuple[Server, ...]
    parents: tuple[str, ...]  # The sites that can be used, nearest first.
    capacity: float
    reactive: dict[str, float]  # By pool, for every pool.
    pin_room: dict[str, float]
    slice: float
    pins: tuple[Pin, ...] = ()  # The most useful first.
    routes: dict[Url, tuple[str, ...]] = Field(default_factory=dict)  # Title → the nearest sites that pin it.
    from_reactive: bool = False
    window: tuple[float, float] | None = None
    fill_rate: float | None = None  # Bytes per second.
    purges: dict[int, Purge] = Field(default_factory=dict)  # Those that this cache hasn't confirmed.
    uncached: tuple[Url, ...] = ()  # Titles whose purge some cache is still working on.
    uncached_prefixes: tuple[Url, ...] = ()  # Of URLs; one that is longer than LONGEST_TITLE, of titles too.
    uncached_patterns: tuple[Pattern, ...] = ()
    drained: bool = False
    drain_time: float = 0  # When `drained` was last set. An agent that knows of a later setting keeps to that.
    cooperation: Cooperation | None = None
    terms: Terms | None = None
    peer_secret: Secret
    message_key: Secret = ""  # Unlike `peer_secret`, it never travels between caches.
    peer_tls: PeerTls | None = None
    certificates: tuple[Certificate, ...] = ()

    @property
    def all_uncached_prefixes(self) -> tuple[str, ...]:
        of_patterns = (pattern.prefix[:LONGEST_PREFIX] for pattern in self.uncached_patterns)
        return tuple(dict.fromkeys((*self.uncached_prefixes, *of_patterns)))

    def server(self, name: str) -> Server:
        return next(server for server in self.servers if server.name == name)

    def usable_at(self, site: str) -> list[Server]:
        return [server for server in self.servers if server.site == site and server.is_usable]

    def sound_at(self, site: str) -> list[Server]:
        return [server for server in self.servers if server.site == site and server.is_sound]


# The large fields that no purge, drain or new holder changes, with what stands in for each among the changes.
STANDING = {"tenants": (), "naming": Naming(), "certificates": (), "cooperation": None, "terms": None}


class OrderChanges(Message):
    """From the orders that an agent has to the current ones, while their pins are the same. As in RFC 3229."""

    head: Orders  # Everything but the pins, the routes and what is STANDING.
    routes: dict[Url, tuple[str, ...]]  # Those that differ. One that is gone is empty.
    sources: dict[int, tuple[str | None, bool]]  # A pin's place among the pins → its `peer` and `wait`.

    def applied_to(self, earlier: Orders) -> Orders:
        pins = list(earlier.pins)
        for place, (peer, wait) in self.sources.items():
            pins[place] = pins[place].model_copy(update={"peer": peer, "wait": wait})
        routes = earlier.routes | self.routes
        # In order, so that the same routes give nginx the same configuration.
        routes = {title: routes[title] for title in sorted(routes) if routes[title]}
        standing = {field: getattr(earlier, field) for field in STANDING}
        return self.head.model_copy(update={"pins": tuple(pins), "routes": routes, **standing})
