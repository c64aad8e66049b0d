"""What the controller and the agents say to each other."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

LONGEST_URL, LONGEST_TITLE = 2000, 400
REPORT_ROWS = 20_000
_LABEL = r"[a-z0-9_](?:[a-z0-9_-]*[a-z0-9])?"
HOST = rf"{_LABEL}(?:\.{_LABEL})*"
ADDRESS = rf"(?:{HOST}|\[[0-9a-f:.]+\]):[0-9]{{1,5}}"
_URL = re.compile(rf"{HOST}/[!-~]*")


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


class Orders(Message):
    """All that one cache should be. Caches are numbered; `addresses` has their peer ports."""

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
    uncached: tuple[Url, ...] = ()  # Titles whose purge some cache is still working on.


class Count(Message):
    """The requests for one URL, or one range of it, in one minute."""

    time: Moment
    url: Annotated[str, StringConstraints(max_length=LONGEST_URL)]
    requests: Annotated[int, Field(ge=1, le=10**8)]
    bytes: Amount
    size: Amount | None = None
    offset: Amount | None = None
    hits: Annotated[int, Field(ge=0, le=10**8)] = 0


class Report(Message):
    """Sent until it is acknowledged, and counted once: the controller remembers each stream's last number."""

    stream: Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{8,64}$")]
    number: Annotated[int, Field(ge=1, lt=2**62)]
    counts: Annotated[tuple[Count, ...], Field(max_length=REPORT_ROWS)]


class Status(Message):
    generation: Annotated[int, Field(ge=0, lt=2**62)] = 0  # The one that nginx is confirmed to serve.
    serving: bool = False
    wanted: Amount = 0  # Of the generation's pins, how much there is and how much is loaded.
    loaded: Amount = 0
    purged: Annotated[int, Field(ge=0, lt=2**62)] = 0  # The last purge that is done.
    problem: Annotated[str, StringConstraints(max_length=2000)] = ""
    held: tuple[Url, ...] | None = None  # The titles that peers may be sent here for; None if unchanged.


def parse_address(text: str) -> str:
    """A port alone is on loopback."""
    address = f"127.0.0.1:{text.strip()}" if text.strip().isdigit() else text.strip().lower()
    if not re.fullmatch(ADDRESS, address) or not 0 < int(address.rpartition(":")[2]) < 65_536:
        raise ValueError("is not HOST:PORT. Write one such as 192.0.2.1:8081")
    return address
