"""Which copy a store gives up next, and the price that follows from it."""

import numpy as np

from cachewright.cooperation.board import Board
from cachewright.cooperation.holdings import WINDOW, Holdings, remove_copy
from cachewright.cooperation.values import NOBODY, TRUSTING, survey, value_at
from cachewright.model.arrays import NONE
from cachewright.model.compiled import inlined, inner_kernel
from cachewright.model.marks import is_marked

_VALUED = 4  # The most copies of a window that are valued anew.
_PRICE_STEP = 0.1
_PACE_MEMORY = 64  # Evictions.
_OVERDUE = 4  # A price is reviewed once this many evictions might have been expected.


@inlined
def _revalue(board: Board, holdings: Holdings, me: int, row: int, now: float) -> float:
    copy = holdings.copies[row]
    slowed = 1 + copy["fade"] * max(now - copy["valued"], 0.0)
    fade = survey(board, holdings, me, copy["url"], now, NOBODY, TRUSTING)
    value = value_at(board, me)
    # Until the next sync, a new copy's asker is unheard of. So it is worth at least what is left of its first value.
    if not is_marked(board.listed, copy["url"], me) and value < copy["value"] / slowed:
        value, fade = copy["value"] / slowed, copy["fade"] / slowed
    copy["value"], copy["fade"] = value, fade
    if copy["expires"] <= now:
        copy["value"] = 0.0
    copy["valued"] = now
    return float(copy["value"])


@inner_kernel
def cheapest_copy(board: Board, holdings: Holdings, me: int, pool: int, count: int, now: float) -> int:
    """Return the row of least value in the next window of the store's first `count` copies.

    Valuing a copy is dear, so each is guessed from its last value, and only the stalest and the lowest are valued anew.
    """
    store, guesses = holdings.stores[me, pool], holdings.guesses
    width, first = min(WINDOW, count), store["hand"] % count
    store["hand"] = first + width
    chosen, earliest = 0, np.inf
    for place in range(width):
        copy = holdings.copies[store["start"] + _wrapped(first + place, count)]
        guess = copy["value"] / (1 + copy["fade"] * (now - copy["valued"]))
        guesses[place] = guess if now < copy["expires"] else 0.0
        if copy["valued"] < earliest:
            chosen, earliest = place, copy["valued"]
    cheapest, least = NONE, np.inf
    for _ in range(_VALUED):
        row = store["start"] + _wrapped(first + chosen, count)
        value = _revalue(board, holdings, me, row, now)
        if cheapest == NONE or value < least:
            cheapest, least = row, value
        guesses[chosen] = np.inf
        for place in range(width):
            if guesses[place] < guesses[chosen]:
                chosen = place
        if guesses[chosen] >= least:
            break
    return cheapest


@inlined
def _wrapped(place: int, count: int) -> int:
    return place - count if place >= count else place


@inlined
def move_price(holdings: Holdings, me: int, pool: int, worth: float, now: float) -> None:
    """Move a store's price towards the value of what it would evict next."""
    store = holdings.stores[me, pool]
    store["price"] += _PRICE_STEP * (worth - store["price"])
    store["priced"] = now


@inlined
def note_eviction(holdings: Holdings, me: int, pool: int, now: float) -> None:
    store = holdings.stores[me, pool]
    if store["evictions"]:
        store["pace"] += (max(now - store["evicted"], 0.0) - store["pace"]) / min(store["evictions"], _PACE_MEMORY)
    store["evicted"] = now
    store["evictions"] += 1


@inner_kernel
def review_price(board: Board, holdings: Holdings, me: int, pool: int, now: float) -> None:
    """Update an overdue price. A store that is offered nothing because of its price would else keep it for ever."""
    store = holdings.stores[me, pool]
    if not store["capacity"] or now < store["priced"] + store["pace"] * _OVERDUE:
        return
    worth = 0.0
    if (store["capacity"] - store["used"]) * store["count"] < store["used"]:  # No room for a copy of the mean size.
        worth = holdings.copies[cheapest_copy(board, holdings, me, pool, store["count"], now)]["value"]
    move_price(holdings, me, pool, worth, now)


@inner_kernel
def resize(board: Board, holdings: Holdings, me: int, pool: int, capacity: float, now: float) -> None:
    store = holdings.stores[me, pool]
    if not capacity or not store["capacity"]:
        store["price"] = 0.0 if capacity else np.inf
    store["capacity"] = capacity
    while store["used"] > capacity:
        remove_copy(holdings, me, pool, cheapest_copy(board, holdings, me, pool, store["count"], now))
