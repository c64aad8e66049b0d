"""Picking the most or the least requested of millions of URLs, by a counting sort that takes two bytes for each."""

import math

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.rates import HALF_LIVES, LONGEST, Rates
from cachewright.model.arrays import Ints
from cachewright.model.compiled import inlined, kernel

_SCALE = LONGEST - 3  # The count, of about a day, by which URLs are ranked.
_LEVELS = 1 << 16
_LEVELS_PER_DOUBLING = 2048  # So a minute's decay tells two URLs apart.
_LEVEL_OF_ONE = 12 * _LEVELS_PER_DOUBLING


def most_requested(rates: Rates, among: NDArray[np.bool_], count: int) -> Ints:
    """Return at most `count` of the rows that are true in `among`, the most requested first."""
    return _ranked(rates, among, count, True)


def least_requested(rates: Rates, among: NDArray[np.bool_], count: int) -> Ints:
    """Return at most `count` of the rows that are true in `among`, the least requested first."""
    return _ranked(rates, among, count, False)


@inlined
def _level(rates: Rates, url: int) -> int:
    known = rates.urls[url]
    if known["count"][_SCALE] <= 0:
        return 0
    doublings = math.log2(known["count"][_SCALE]) - (rates.clock[0]["now"] - known["heard"]) / HALF_LIVES[_SCALE]
    return int(min(max(_LEVEL_OF_ONE + _LEVELS_PER_DOUBLING * doublings, 1), _LEVELS - 1))


@kernel
def _ranked(rates: Rates, among: NDArray[np.bool_], count: int, is_descending: bool) -> Ints:
    levels = np.empty(len(among), dtype=np.uint16)
    starts = np.zeros(_LEVELS + 1, dtype=np.int64)
    for row in range(len(among)):
        if among[row]:
            level = _level(rates, row)
            levels[row] = _LEVELS - 1 - level if is_descending else level
            starts[levels[row] + 1] += 1
    for level in range(_LEVELS):
        starts[level + 1] += starts[level]
    rows = np.empty(min(count, starts[_LEVELS]), dtype=np.int64)
    for row in range(len(among)):
        if among[row] and starts[levels[row]] < len(rows):
            rows[starts[levels[row]]] = row
            starts[levels[row]] += 1
    return rows
