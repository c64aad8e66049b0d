"""Choosing URLs by a hash of their names, so that a URL is in a sample at every site and at all times, or never.

The hash is FNV-1a over the UTF-8 bytes, mixed by SplitMix64's finaliser. Stored state depends on it: never change it.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cachewright.model.arrays import Bools, Floats, Ints
from cachewright.model.compiled import kernel

Hashes = NDArray[np.uint64]
_BATCH = 250_000  # Names, whose bytes are copied.
_GOLDEN = 0x9E3779B97F4A7C15  # Its multiples lie far apart, so that small samples of nearby seeds share no URL.


class UrlSample(NamedTuple):
    """The URLs whose positions, shifted by the seed, lie from `start` to before `start + share`."""

    share: float = 1.0
    seed: int = 0
    start: float = 0.0

    def holds(self, urls: pl.Series) -> Bools:
        position = positions(url_hashes(urls) - np.uint64(self.seed * _GOLDEN % 2**64))
        return (position >= self.start) & (position < self.start + self.share)

    def split(self, count: int) -> list["UrlSample"]:
        """Into disjoint samples."""
        share = self.share / count
        return [UrlSample(share, self.seed, self.start + part * share) for part in range(count)]


WHOLE = UrlSample()


def url_hashes(urls: pl.Series) -> Hashes:
    """A null counts as an empty name."""
    hashes = np.empty(len(urls), dtype=np.uint64)
    for first in range(0, len(urls), _BATCH):
        names = urls.slice(first, _BATCH).cast(pl.String).fill_null("")
        text = np.frombuffer(names.str.join("").cast(pl.Binary).item(), dtype=np.uint8)
        ends = np.cumsum(names.str.len_bytes().to_numpy(), dtype=np.int64)
        _hash_each(text, ends, hashes[first : first + _BATCH])
    return hashes


def positions(hashes: Hashes) -> Floats:
    """Spread evenly from 0 to under 1. A sample is the URLs in a range as wide as its share."""
    return (hashes >> np.uint64(11)) * 2.0**-53


@kernel
def _hash_each(text: NDArray[np.uint8], ends: Ints, hashes: Hashes) -> None:
    start = 0
    for row, end in enumerate(ends):
        value = np.uint64(0xCBF29CE484222325)
        for place in range(start, end):
            value = (value ^ np.uint64(text[place])) * np.uint64(0x100000001B3)
        value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        hashes[row], start = value ^ (value >> np.uint64(31)), end
