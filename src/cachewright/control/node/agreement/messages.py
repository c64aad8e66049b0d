"""What planners say to each other: a line of JSON for the header, and then a body of compressed JSON."""

import zlib
from typing import Annotated, Self, TypeVar

import numpy as np
from pydantic import ConfigDict, Field, ValidationError

from cachewright.control.node.peering.envelope import RefusedError
from cachewright.control.protocol.fields import Amount, Message, Moment, Url
from cachewright.control.protocol.orders import LONGEST_MESSAGE
from cachewright.model.arrays import Ints
from cachewright.placement.messages import BloomFilter, ItemList, Swap, Update

_LONGEST_JSON = 2 * LONGEST_MESSAGE  # Escapes can double a name.
Kind = TypeVar("Kind", bound=Message)
Item = Annotated[int, Field(ge=0, lt=2**40)]  # A place among the titles that the members asked for, by their names.


class Call(Message):
    """An invitation to agree. A later one replaces it."""

    number: int
    time: Moment
    generation: int
    members: dict[str, int]  # Each server's incarnation. One that restarts has lost its messages, and is no member.

    @property
    def rank(self) -> tuple[int, float, list[tuple[str, int]]]:
        return self.number, self.time, sorted(self.members.items())


class Header(Message):
    """A message with a body but no round has its sender's `Holdings`. One with neither is a beat."""

    incarnation: int  # New whenever the sender's planner starts.
    basis: str  # Its digest.
    call: Call | None  # The sender's latest.
    round: int | None = None


class Holdings(Message):
    titles: frozenset[Url]  # Those that peers may be sent for.


class TitleDemand(Message):
    title: Url
    sent: Amount  # Bytes, which count half for each half-life that has passed.
    files: dict[Url, Amount]  # Their sizes.
    may_pin: bool = True


class Summary(Message):
    """A server's first message after a call."""

    titles: tuple[TitleDemand, ...]
    seconds: Amount  # For how long it has counted, faded in the same way.
    held: frozenset[Url]
    is_drained: bool


class Stored(Message):
    """`parallel`'s update. With neither items nor a filter, the cache stored nothing."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    items: tuple[Item, ...] = ()
    bloom: bytes = b""
    salt: int = 0
    space_by_tenant: tuple[Amount, ...] = ()

    @classmethod
    def of(cls, update: Update | None) -> Self:
        if update is None:
            return cls()
        stored, space = update.stored, update.space_by_tenant.tolist()
        if isinstance(stored, BloomFilter):
            return cls(bloom=stored.packed(), salt=stored.salt, space_by_tenant=space)
        return cls(items=stored.items.tolist(), space_by_tenant=space)

    def update(self, sender: int, false_positives: float | None) -> Update | None:
        space = np.array(self.space_by_tenant)
        if self.bloom and false_positives:
            return Update(sender, BloomFilter.unpacked(self.bloom, false_positives, self.salt), space)
        return Update(sender, ItemList(_array(self.items)), space) if self.items else None


class Swapped(Message):
    """`holistic`'s turn."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    changed: tuple[Item, ...]
    replacements: int
    space: float
    lease: tuple[float, ...]
    budget: float

    @classmethod
    def of(cls, swap: Swap) -> Self:
        return cls.model_validate(swap._asdict() | {"changed": swap.changed.tolist(), "lease": swap.lease.tolist()})

    def swap(self) -> Swap:
        return Swap(_array(self.changed), self.replacements, self.space, np.array(self.lease), self.budget)


def pack(content: Message) -> bytes:
    return zlib.compress(content.model_dump_json(exclude_defaults=True).encode())


def unpack(kind: type[Kind], body: bytes) -> Kind:
    try:
        return kind.model_validate_json(zlib.decompressobj().decompress(body, _LONGEST_JSON))
    except (zlib.error, ValidationError):
        raise RefusedError(f"A planner's message is not a {kind.__name__}, or is too long.") from None


def with_header(header: Header, body: bytes) -> bytes:
    return header.model_dump_json().encode() + b"\n" + body


def split_header(payload: bytes) -> tuple[Header, bytes]:
    line, _, body = payload.partition(b"\n")
    try:
        return Header.model_validate_json(line), body
    except ValidationError:
        raise RefusedError("A planner's message has no header.") from None


def _array(items: tuple[int, ...]) -> Ints:
    return np.array(items, dtype=np.int64)
