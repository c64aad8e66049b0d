"""A manager's decisions: where a miss goes, which cache relays it, and whether a passing file is kept.

A cache swaps a copy for one of more value, as Katsalis et al.'s holistic method does.
"""

from typing import NamedTuple

import numpy as np

from cachewright.cooperation.board import FAR, Board
from cachewright.cooperation.eviction import cheapest_copy, move_price, note_eviction
from cachewright.cooperation.holdings import Holdings, add_copy, find_copy, remove_copy, swap_copies
from cachewright.cooperation.index import scattered
from cachewright.cooperation.values import NOBODY, allow_for, pool_of, survey, value_at
from cachewright.model.arrays import NONE, ORIGIN, Ints
from cachewright.model.compiled import inlined, inner_kernel
from cachewright.model.marks import lowest_marked

_TIE = 1e-9  # Distances that differ by a smaller share are the same.
_LEAST_OF_PRICE = 0.5  # For a file worth a smaller share of the price, no victim is even looked for.


class Offer(NamedTuple):
    """A file that is passing through a cache."""

    url: int
    size: float
    expires: float
    unasked: float  # The share of it that would be fetched only to keep it.
    asker: int  # The manager of the site that wants it.
    source: int  # The nearest cache upstream that has it now, or ORIGIN.
    trust: bool  # False if the announced holder turned out not to have it.
    may_evict: bool  # False at a cache beyond the relay, which keeps it only in space that is free.


@inlined
def fresh_copy(board: Board, holdings: Holdings, me: int, url: int, now: float) -> int:
    """Return the row of my copy, or NONE. One that has expired is dropped."""
    row = find_copy(holdings, me, url)
    if row != NONE and holdings.copies[row]["expires"] <= now:
        remove_copy(holdings, me, pool_of(board, url), row)
        return NONE
    return row


@inlined
def nearest_holder(board: Board, me: int, url: int) -> int:
    """Return the nearest other cache that has announced a copy, or ORIGIN if that is nearer. The first wins a tie."""
    holder = ORIGIN
    for word in range(board.listed.shape[1]):
        bits = board.listed[url, word]
        while bits:
            peer, bits = lowest_marked(word, bits), bits & (bits - 1)
            distance, least = board.distance[peer, me], board.distance[holder, me]
            if peer != me and distance < FAR and (distance < least or (distance == least and holder == ORIGIN)):
                holder = peer
    return holder


@inner_kernel
def choose_relay(
    board: Board, holdings: Holdings, me: int, url: int, now: float, server: int, trust: bool, candidates: Ints
) -> int:
    """Return the candidate on the way to the server where a copy has most value over the price, or NONE."""
    survey(board, holdings, me, url, now, NOBODY, trust)
    pool, direct = pool_of(board, url), board.distance[server, me]
    relay, most = NONE, 0.0
    for cache in candidates:
        # A shorter way than the direct one would leave out the site's parents.
        detour = board.distance[cache, me] + board.distance[server, cache] - direct
        on_the_way = cache == me or abs(detour) <= direct * _TIE
        price = holdings.stores[me, pool]["price"] if cache == me else board.price[cache, pool]
        if on_the_way and cache != server and price < np.inf:
            surplus = value_at(board, cache) - price
            if surplus > most:
                relay, most = cache, surplus
    return relay


@inner_kernel
def admit(board: Board, holdings: Holdings, me: int, offer: Offer, now: float) -> bool:
    """Keep the file if it is worth more than what must be evicted for it."""
    url, size, pool = offer.url, offer.size, pool_of(board, offer.url)
    store = holdings.stores[me, pool]
    room = store["capacity"] if offer.may_evict else store["capacity"] - store["used"]
    if size > room or not store["capacity"] or find_copy(holdings, me, url) != NONE:
        return False
    fade = survey(board, holdings, me, url, now, NOBODY if offer.asker == me else offer.asker, offer.trust)
    allow_for(board, offer.source)
    value = value_at(board, me)
    # Over its life the copy saves about value ÷ fade, which must also pay for the bytes that nobody asked for.
    if value <= store["price"] * _LEAST_OF_PRICE + fade * offer.unasked * board.distance[offer.source, me]:
        return False
    # Victims wait at the end of the store until it is sure that all of them will go.
    staying, free, lost = store["count"], store["capacity"] - store["used"], 0.0
    while free < size and staying:
        victim = cheapest_copy(board, holdings, me, pool, staying, now)
        worth, bulk = holdings.copies[victim]["value"], holdings.copies[victim]["size"]
        move_price(holdings, me, pool, worth, now)
        lost += worth * min(bulk, size - free)
        free += bulk
        if lost >= value * size:
            return False
        staying -= 1
        swap_copies(holdings, me, victim, store["start"] + staying)
    filling = store["count"] == staying
    while store["count"] > staying:
        remove_copy(holdings, me, pool, store["start"] + store["count"] - 1)
        note_eviction(holdings, me, pool, now)
    copy = holdings.copies[add_copy(holdings, me, pool, url, size)]
    copy["expires"], copy["value"], copy["valued"], copy["fade"] = offer.expires, value, now, fade
    if filling:  # Or a title's segments would fill whole windows, in which nothing might be cheap.
        swap_copies(
            holdings, me, store["start"] + staying, store["start"] + scattered(staying * staying) % (staying + 1)
        )
    return True
