"""A manager's message as bytes. It has only numbers: URLs and titles go by their hashes."""

import struct
from typing import Any

import numpy as np

from cachewright.cooperation.messages import ASKED, FILE, Message
from cachewright.errors import InputError

_HEAD = struct.Struct("<qd??4I")
_ARRAYS: tuple[np.dtype[Any], ...] = (np.dtype("<f8"), ASKED, FILE, np.dtype("<i8"))


def encode(message: Message, *, wants_snapshot: bool = False) -> bytes:
    arrays = message.prices, message.counts, message.gained, message.lost
    head = _HEAD.pack(message.number, message.time, message.whole, wants_snapshot, *map(len, arrays))
    return head + b"".join(array.astype(kind).tobytes() for array, kind in zip(arrays, _ARRAYS, strict=True))


def decode(sender: int, payload: bytes) -> tuple[Message, bool]:
    """And whether its sender wants a snapshot."""
    if len(payload) < _HEAD.size:
        raise InputError("A message is cut short.")
    number, time, whole, wants_snapshot, *lengths = _HEAD.unpack_from(payload)
    sizes = [length * kind.itemsize for length, kind in zip(lengths, _ARRAYS, strict=True)]
    if _HEAD.size + sum(sizes) != len(payload):
        raise InputError("A message isn't as long as it says.")
    starts = np.cumsum([_HEAD.size, *sizes[:-1]]).tolist()
    prices, counts, gained, lost = (
        np.frombuffer(payload, kind, length, start).copy()
        for kind, length, start in zip(_ARRAYS, lengths, starts, strict=True)
    )
    return Message(sender, number, time, whole, prices, counts, gained, lost), wants_snapshot
