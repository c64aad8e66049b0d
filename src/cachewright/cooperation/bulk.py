"""The managers' steps for many URLs at once. Where `manager` is an array, it names the manager for each URL."""

import numpy as np

from cachewright.cooperation.board import Board
from cachewright.cooperation.decisions import Offer, admit, choose_relay, fresh_copy, nearest_holder
from cachewright.cooperation.holdings import Holdings, add_copy, count_request, find_copy, has_room, remove_copy
from cachewright.cooperation.values import pool_of
from cachewright.model.arrays import NONE, ORIGIN, Floats, Ints
from cachewright.model.compiled import inner_kernel, kernel
from cachewright.model.marks import Marks, flip, is_marked


@inner_kernel
def count_each(holdings: Holdings, manager: int, url: Ints, share: Floats, time: Floats, done: int) -> int:
    """Count requests. Returns how many are done, which is not all if the holdings must grow."""
    for row in range(done, len(url)):
        if not has_room(holdings):
            return row
        count_request(holdings, manager, url[row], share[row], time[row])
    return len(url)


@inner_kernel
def route_miss(
    board: Board, holdings: Holdings, manager: int, url: int, now: float, pin: int, trust: bool, everyone: Ints
) -> tuple[int, int]:
    """Return a miss's holder, or ORIGIN, and its relay, or NONE. `pin` is the nearest cache that has it pinned."""
    holder = pin
    peer = nearest_holder(board, manager, url) if trust else ORIGIN
    if peer != ORIGIN and (pin == ORIGIN or board.distance[peer, manager] < board.distance[pin, manager]):
        holder = peer
    return holder, choose_relay(board, holdings, manager, url, now, holder, trust, everyone)


@inner_kernel
def hold_or_admit(board: Board, holdings: Holdings, manager: int, offer: Offer, now: float) -> bool:
    return fresh_copy(board, holdings, manager, offer.url, now) != NONE or admit(board, holdings, manager, offer, now)


@kernel
def let_go(holdings: Holdings, manager: int, ids: Ints, since: int) -> Ints:
    """Return the ids of the URLs that changed after the first `since` changes, and that it doesn't hold now."""
    changed = holdings.changes[since : holdings.tally[0]["changes"]]
    gone, count = np.empty(len(changed), dtype=np.int64), 0
    for change in changed:
        gone[count] = ids[change["url"]]
        count += find_copy(holdings, manager, change["url"]) == NONE
    return gone[:count].copy()  # Or it would keep the whole array.


@inner_kernel
def offer_each(
    board: Board, holdings: Holdings, manager: Ints, url: Ints, size: Floats, expires: Floats, now: float, done: int
) -> int:
    """Offer files that nobody is asking for now. Returns how many are done, as `count_each` does."""
    for row in range(done, len(url)):
        if not has_room(holdings):
            return row
        offer = Offer(url[row], size[row], expires[row], 0.0, manager[row], ORIGIN, True, True)
        admit(board, holdings, manager[row], offer, now)
    return len(url)


@inner_kernel
def hold_or_place(
    board: Board, holdings: Holdings, manager: int, url: int, size: float, expires: float, now: float
) -> bool:
    """Add a copy if there is none and there is room. Returns whether the manager holds the URL now."""
    if fresh_copy(board, holdings, manager, url, now) != NONE:
        return True
    pool = pool_of(board, url)
    store = holdings.stores[manager, pool]
    if store["used"] + size > store["capacity"]:
        return False
    _add_unvalued(holdings, manager, pool, url, size, expires)
    return True


@inner_kernel
def move_to_pool(board: Board, holdings: Holdings, manager: int, url: int, pool: int) -> None:
    """Put a URL in another pool. Its copy moves too, even past that pool's capacity."""
    row = find_copy(holdings, manager, url)
    if row != NONE:
        size = holdings.copies[row]["size"]
        expires = holdings.copies[row]["expires"]
        remove_copy(holdings, manager, pool_of(board, url), row)
        _add_unvalued(holdings, manager, pool, url, size, expires)
    board.rates.urls[url]["pool"] = pool


@inner_kernel
def _add_unvalued(holdings: Holdings, manager: int, pool: int, url: int, size: float, expires: float) -> None:
    """Add a copy that has no value until it is next looked at."""
    copy = holdings.copies[add_copy(holdings, manager, pool, url, size)]
    copy["expires"] = expires
    copy["value"] = copy["valued"] = copy["fade"] = 0.0


@inner_kernel
def drop_each(board: Board, holdings: Holdings, manager: Ints, url: Ints) -> None:
    for row in range(len(url)):
        copy = find_copy(holdings, manager[row], url[row])
        if copy != NONE:
            remove_copy(holdings, manager[row], pool_of(board, url[row]), copy)


@kernel
def sizes_held(holdings: Holdings, manager: Ints, url: Ints) -> Floats:
    """Return the size of each copy, or NaN where there is none."""
    size = np.empty(len(url))
    for row in range(len(url)):
        copy = find_copy(holdings, manager[row], url[row])
        size[row] = np.nan if copy == NONE else holdings.copies[copy]["size"]
    return size


@inner_kernel
def mark_each(marks: Marks, url: Ints, manager: Ints, marked: bool) -> None:
    for row in range(len(url)):
        if is_marked(marks, url[row], manager[row]) != marked:
            flip(marks, url[row], manager[row])
