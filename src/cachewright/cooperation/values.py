"""The value of a copy, per byte and second: over all sites, their rate × how much nearer it is than the next copy."""

from typing import cast

import numpy as np

from cachewright.cooperation.board import Board
from cachewright.cooperation.holdings import WINDOW, Holdings, find_asked
from cachewright.cooperation.rates import Unheard, expect
from cachewright.model.arrays import NONE, ORIGIN
from cachewright.model.compiled import inlined
from cachewright.model.marks import lowest_marked

# For `survey`, which Numba would compile anew for each of Python's own constants.
NOBODY, TRUSTING = cast(int, np.int64(NONE)), cast(bool, np.True_)


@inlined
def pool_of(board: Board, url: int) -> int:
    """Return the URL's pool as an int64, so that callers compile only once."""
    return int(np.int64(board.rates.urls[url]["pool"]))


@inlined
def horizon_of(holdings: Holdings, me: int, pool: int) -> float:
    """Return how long even a worthless copy stays, on average: until the search for one to evict comes round to it."""
    store = holdings.stores[me, pool]
    seconds: float = store["pace"] * max(store["count"] / WINDOW, 1.0) / 2
    return seconds


@inlined
def survey(board: Board, holdings: Holdings, me: int, url: int, now: float, asker: int, trust: bool) -> float:
    """Fill in each site's demand for the URL, and its distance to the nearest copy but mine. Returns how it fades.

    `asker` is another site that is asking for it now, or NOBODY. Without `trust`, announced copies don't count.
    """
    site, requests, last = me, 0.0, now
    row = find_asked(holdings, me, url)
    if row != NONE:
        requests, last = holdings.asked[row]["wholes"], holdings.asked[row]["last"]
    if asker != NOBODY:
        site, requests, last = asker, requests + 1, now
    horizon = horizon_of(holdings, me, pool_of(board, url))
    fade = expect(board.rates, url, now, Unheard(site, requests, last), horizon, board.demand)
    for each in range(len(board.nearest)):
        board.nearest[each] = board.distance[ORIGIN, each]
    for word in range(board.listed.shape[1]):
        bits = board.listed[url, word] if trust else 0
        if word == me >> 6:
            bits &= ~(1 << (me & 63))
        bits |= board.pinned[url, word]
        while bits:
            allow_for(board, lowest_marked(word, bits))
            bits &= bits - 1
    return fade


@inlined
def allow_for(board: Board, server: int) -> None:
    """Add a copy to the last survey."""
    for site in range(len(board.nearest)):
        board.nearest[site] = min(board.nearest[site], board.distance[server, site])


@inlined
def value_at(board: Board, cache: int) -> float:
    """Return the value at a cache of a copy of the URL that was last surveyed."""
    value = 0.0
    for site in range(len(board.nearest)):
        value += board.demand[site] * max(board.nearest[site] - board.distance[cache, site], 0.0)
    return value
