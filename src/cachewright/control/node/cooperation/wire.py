"""A manager's message as bytes: a line of JSON, and then its arrays. URLs and titles go by their hashes."""

from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError

from cachewright.cooperation.messages import ASKED, FILE, Message, check_message
from cachewright.errors import InputError

_ARRAYS: tuple[np.dtype[Any], ...] = (ASKED, FILE, np.dtype("<i8"), FILE, np.dtype("<i8"))


class _Head(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="strings")

    number: NonNegativeInt
    time: float
    whole: bool
    prices: dict[str, float]
    lengths: list[NonNegativeInt] = Field(min_length=len(_ARRAYS), max_length=len(_ARRAYS))
    wants_snapshot: bool


def encode(message: Message, *, wants_snapshot: bool = False) -> bytes:
    arrays = message.counts, message.gained, message.lost, message.pinned, message.unpinned
    head = _Head(**message._asdict(), lengths=[len(array) for array in arrays], wants_snapshot=wants_snapshot)
    return b"".join(
        [head.model_dump_json().encode(), b"\n", *(np.ascontiguousarray(array).view(np.uint8).data for array in arrays)]
    )


def decode(sender: str, payload: bytes) -> tuple[Message, bool]:
    """Return the message, and whether its sender wants a snapshot. Its arrays are views of the payload."""
    start = payload.find(b"\n") + 1
    body = np.frombuffer(payload, np.uint8)[start:]
    try:
        head = _Head.model_validate_json(payload[:start])
    except ValidationError:
        raise InputError(f"{sender}'s message has no head.") from None
    sizes = [length * kind.itemsize for length, kind in zip(head.lengths, _ARRAYS, strict=True)]
    if sum(sizes) != len(body):
        raise InputError(f"{sender}'s message isn't as long as it says.")
    parts = np.split(body, np.cumsum(sizes[:-1]))
    arrays = (part.view(kind) for part, kind in zip(parts, _ARRAYS, strict=True))
    message = Message(sender, head.number, head.time, head.whole, head.prices, *arrays)
    check_message(message)
    return message, head.wants_snapshot
