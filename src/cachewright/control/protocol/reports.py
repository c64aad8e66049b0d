"""What a server tells the controller: the requests that it served, and its status."""

from typing import Annotated, Literal, NotRequired

from pydantic import Field, StringConstraints
from typing_extensions import TypedDict  # Pydantic needs this one before Python 3.12.

from cachewright.control.protocol.fields import Amount, Message, Moment, Url
from cachewright.model.naming import LONGEST_URL

REPORT_ROWS = 20_000
BILLING_PERIOD = 300
FIRST_BYTE_BOUNDS = (0.01, 0.05, 0.25, 1.0, 5.0)  # Seconds: the upper bounds of a histogram's buckets.
DiskState = Literal["ok", "full", "failed"]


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


class Delivery(Message):
    """What a host's viewers were sent in one billing period. Every line of the access log counts."""

    time: Moment
    host: Annotated[str, StringConstraints(max_length=253)]
    requests: Annotated[int, Field(ge=0, le=10**8)] = 0  # That ended in it.
    bytes: Annotated[int, Field(ge=0, le=10**18)] = 0  # Of their bodies.
    flowed: Amount = 0  # In it, of any request. A body is taken to flow evenly for as long as its request lasted.


class Report(Message):
    """Sent until it is acknowledged, and counted once: the controller remembers each stream's last number."""

    stream: Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{8,64}$")]
    number: Annotated[int, Field(ge=1, lt=2**62)]
    counts: Annotated[tuple[Count, ...], Field(max_length=REPORT_ROWS)]
    usage: tuple[Usage, ...] = ()
    delivered: tuple[Delivery, ...] = ()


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


class DiskStatus(Message):
    path: str
    state: DiskState
    used: Amount  # By its copies, pins included.
    size: Amount  # The most that they may use.
    files: int
    problem: str = ""  # Why it is full or has failed.


class Responses(Message):
    """Counts that only rise, until the process that keeps them starts again."""

    by_class: dict[str, int] = Field(default_factory=dict)  # 2xx to 5xx. Of an origin, also `none` and `capped`.
    first_byte: tuple[int, ...] = ()  # In each bucket alone. The last is for those past every bound.
    first_byte_seconds: Amount = 0  # Their sum.


class HostCounters(Message):
    to_viewers: Responses = Responses()
    from_origin: Responses = Responses()
    unstored: dict[str, int] = Field(default_factory=dict)  # Misses that passed for want of `space` or of a `disk`.


class Status(Message):
    generation: Annotated[int, Field(ge=0, lt=2**62)] = 0  # The one that nginx is confirmed to serve.
    version: Annotated[int, Field(ge=0, lt=2**62)] = 0  # Of the deployment, likewise.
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
    stored: dict[str, Amount] | None = None  # The bytes of its reactive part, by host.
    pinned: dict[str, Amount] = Field(default_factory=dict)  # And those of its pins.
    serves_https: bool = False
    certificate_expires: float | None = None  # The agent's own.
    manager: ManagerStatus | None = None
    agreement: AgreementStatus | None = None
    disks: tuple[DiskStatus, ...] = ()
    counters: dict[str, HostCounters] = Field(default_factory=dict)  # By host, for those that have had a request.
    # The latest drain, or end of one, that it has been told of. A restored controller may not know it.
    drained: bool = False
    drain_time: Moment = 0
