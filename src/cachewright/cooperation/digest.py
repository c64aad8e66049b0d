"""Peers' copies of the URLs that have no row, in two bytes each.

An entry is a peer's number under a fingerprint of the URL. A URL's entries are in one bucket, newest first, and a full
bucket drops its oldest. With up to 64 managers, at most 1 URL in 128 is taken for another, which costs a wrong guess.
"""

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.index import scattered
from cachewright.model.arrays import Ints
from cachewright.model.compiled import inlined, inner_kernel, prefetch
from cachewright.model.marks import Marks, flip, is_marked, lowest_marked

Digest = NDArray[np.uint16]  # [bucket, place]. 0 is no entry.
_PLACES = 8
_AHEAD = 16  # URLs.


def empty_digest(entries: int) -> Digest:
    return np.zeros((-(-entries // _PLACES), _PLACES), dtype=np.uint16)


@inlined
def _bucket(digest: Digest, url: int) -> int:
    return scattered(url) * len(digest) >> 32


@inlined
def _peers(listed: Marks) -> int:
    """Return how many numbers of peers an entry has room for."""
    peers = 64
    while peers < 64 * listed.shape[1]:
        peers *= 2
    return peers


@inlined
def _first_entry(listed: Marks, url: int) -> int:
    """Return the URL's entry for peer 0. The other peers' follow it."""
    fingerprints = (1 << 16) // _peers(listed) - 1
    return (1 + scattered(url ^ url >> 29 ^ url << 17) % fingerprints) * _peers(listed)


@inlined
def _remove(digest: Digest, bucket: int, place: int) -> None:
    for later in range(place + 1, _PLACES):
        digest[bucket, later - 1] = digest[bucket, later]
    digest[bucket, _PLACES - 1] = 0


@inlined
def _set(digest: Digest, listed: Marks, url: int, peer: int, is_held: bool) -> None:
    bucket = _bucket(digest, url)
    entry = _first_entry(listed, url) + peer
    for place in range(_PLACES):
        if digest[bucket, place] == entry:
            _remove(digest, bucket, place)
            break
    if is_held:
        for place in range(_PLACES - 1, 0, -1):
            digest[bucket, place] = digest[bucket, place - 1]
        digest[bucket, 0] = entry


@inner_kernel
def set_each(digest: Digest, listed: Marks, urls: Ints, peer: int, is_held: bool) -> None:
    """Note that a peer has gained these URLs, or lost them."""
    for place in range(len(urls) if len(digest) else 0):
        prefetch(digest, _PLACES * _bucket(digest, urls[min(place + _AHEAD, len(urls) - 1)]))
        _set(digest, listed, urls[place], peer, is_held)


@inner_kernel
def stow_each(digest: Digest, listed: Marks, ids: Ints, rows: Ints) -> None:
    """Move the marks of rows that are to be forgotten into the digest."""
    for row in rows:
        for word in range(listed.shape[1]):
            bits = listed[row, word]
            listed[row, word] = 0
            while bits and len(digest):
                _set(digest, listed, ids[row], lowest_marked(word, bits), True)
                bits &= bits - 1


@inlined
def recall(digest: Digest, listed: Marks, url: int, row: int) -> None:
    """Move a URL's entries to the marks of its new row."""
    if len(digest):
        bucket = _bucket(digest, url)
        first = _first_entry(listed, url)
        for place in range(_PLACES - 1, -1, -1):
            peer = digest[bucket, place] - first
            if 0 <= peer < _peers(listed):
                _remove(digest, bucket, place)
                if not is_marked(listed, row, peer):
                    flip(listed, row, peer)


@inner_kernel
def drop_entries(digest: Digest, listed: Marks, peer: int) -> None:
    mask = _peers(listed) - 1
    for bucket in range(len(digest)):
        for place in range(_PLACES - 1, -1, -1):
            if digest[bucket, place] and digest[bucket, place] & mask == peer:
                _remove(digest, bucket, place)
