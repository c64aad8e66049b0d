"""A hash table from whole numbers to whole numbers, for compiled code. Its owner keeps it at most half full."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachewright.model.arrays import NONE
from cachewright.model.compiled import inlined

Index = NDArray[Any]
_ENTRY = np.dtype([("key", "i8"), ("value", "i8")])


def empty_index(entries: int) -> Index:
    index = np.empty(1 << (2 * entries).bit_length(), dtype=_ENTRY)
    index["key"] = index["value"] = NONE
    return index


@inlined
def scattered(key: int) -> int:
    return (key * -7046029254386353131) >> 32 & 0xFFFFFFFF  # 2⁶⁴ ÷ the golden ratio.


@inlined
def first_place(index: Index, key: int) -> int:
    return scattered(key) & (len(index) - 1)


@inlined
def _place(index: Index, key: int) -> int:
    """Return where the key is, or would go."""
    place = first_place(index, key)
    while index[place]["key"] != key and index[place]["key"] != NONE:
        place = (place + 1) & (len(index) - 1)
    return place


@inlined
def look_up(index: Index, key: int) -> int:
    """Return a key's value, or NONE."""
    value: int = index[_place(index, key)]["value"]
    return value


@inlined
def put(index: Index, key: int, value: int) -> None:
    entry = index[_place(index, key)]
    entry["key"], entry["value"] = key, value


@inlined
def delete(index: Index, key: int) -> None:
    """Remove a key. Later entries move back into the hole, so that no search ends there too early."""
    mask, hole = len(index) - 1, _place(index, key)
    place = (hole + 1) & mask
    while index[place]["key"] != NONE:
        displaced = (place - first_place(index, index[place]["key"])) & mask
        if displaced >= (place - hole) & mask:
            index[hole] = index[place]
            hole = place
        place = (place + 1) & mask
    index[hole]["key"], index[hole]["value"] = NONE, NONE
