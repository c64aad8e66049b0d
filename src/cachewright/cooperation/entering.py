"""Giving files their rows on the board of a manager that stands alone."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.board import Board
from cachewright.cooperation.bulk import hold_or_place, move_to_pool
from cachewright.cooperation.digest import Digest, recall
from cachewright.cooperation.holdings import Holdings, has_room
from cachewright.cooperation.messages import Files
from cachewright.cooperation.numbering import AHEAD, Numbering, first_slot, has_spare, number, row_of
from cachewright.cooperation.values import pool_of
from cachewright.model.arrays import NONE, Floats, Ints
from cachewright.model.compiled import inlined, inner_kernel, prefetch
from cachewright.model.marks import Marks

# A title for which there is no room goes by one of the highest ids instead, so peers too know it for a stand-in.
SHARED_TITLES = 1024
_FIRST_SHARED = 2**63 - SHARED_TITLES


class Names(NamedTuple):
    """The ids of a board's rows, and what a new row is filled from."""

    urls: Numbering
    titles: Numbering
    known: NDArray[Any]  # The board's `rates.urls`, which has each URL's title.
    listed: Marks  # The board's.
    digest: Digest
    most_titles: int


@inlined
def shared_title(names: Names, title: int) -> int:
    """Return a title's stand-in. They count towards the limit, so a small limit has fewer."""
    return _FIRST_SHARED + title % min(SHARED_TITLES, names.most_titles // 16 + 1)


def are_shared(titles: Ints) -> NDArray[np.bool_]:
    return titles >= _FIRST_SHARED


@inner_kernel
def enter(names: Names, url: int, title: int) -> int:
    """Return a file's row, adding it if it is new, or NONE if the numberings must grow first.

    A file keeps the title that it was first seen with, unless that was a shared one.
    """
    row = row_of(names.urls, url)
    if row != NONE and names.titles.ids[names.known[row]["title"]] < _FIRST_SHARED:
        return row
    if not (has_spare(names.urls) and has_spare(names.titles)):
        return NONE
    if names.titles.tally[0]["used"] >= names.most_titles and row_of(names.titles, title) == NONE:
        title = shared_title(names, title)
    if row == NONE:
        row = number(names.urls, url)
        recall(names.digest, names.listed, url, row)
    names.known[row]["title"] = number(names.titles, title)
    return row


@inner_kernel
def row_in_pool(
    ids: Ints, slots: NDArray[np.int32], tally: NDArray[Any], known: NDArray[Any], url: int, pool: int
) -> int:
    """Return a URL's row if it has one in that pool, or NONE. Plain arrays are far quicker to pass than tuples."""
    row = row_of(Numbering(ids, slots, tally), url)
    return row if row != NONE and known[row]["pool"] == pool else NONE


@inlined
def _look_ahead(names: Names, files: Files, place: int) -> None:
    prefetch(names.urls.slots, first_slot(names.urls, files[min(place + AHEAD, len(files) - 1)]["url"]))


@inner_kernel
def enter_each(names: Names, files: Files, rows: Ints, done: int) -> int:
    """Put each file's row in `rows`. Returns how many are done, which is not all if the numberings must grow."""
    for place in range(done, len(files)):
        _look_ahead(names, files, place)
        rows[place] = enter(names, files[place]["url"], files[place]["title"])
        if rows[place] == NONE:
            return place
    return len(files)


@inner_kernel
def find_or_enter_each(names: Names, files: Files, most_urls: int, rows: Ints, done: int) -> int:
    """Do as `enter_each`, but leave known files as they are, and give new ones NONE once `most_urls` have rows."""
    for place in range(done, len(files)):
        _look_ahead(names, files, place)
        rows[place] = row_of(names.urls, files[place]["url"])
        if rows[place] == NONE and names.urls.tally[0]["used"] < most_urls:
            rows[place] = enter(names, files[place]["url"], files[place]["title"])
            if rows[place] == NONE:
                return place
    return len(files)


@inner_kernel
def adopt_each(
    names: Names,
    board: Board,
    holdings: Holdings,
    me: int,
    pool: int,
    files: Files,
    sizes: Floats,
    now: float,
    kept: NDArray[np.bool_],
    done: int,
) -> int:
    """Keep the files that are held or that fit, and set `kept`. Returns how many are done, as `enter_each` does."""
    store = holdings.stores[me, pool]
    for place in range(done, len(files)):
        _look_ahead(names, files, place)
        row = row_of(names.urls, files[place]["url"])
        if row == NONE:
            if store["used"] + sizes[place] > store["capacity"]:
                continue
            row = enter(names, files[place]["url"], files[place]["title"])
        if row == NONE or not has_room(holdings):
            return place
        if pool_of(board, row) != pool:
            move_to_pool(board, holdings, me, row, pool)
            if not has_room(holdings):
                return place
        kept[place] = hold_or_place(board, holdings, me, row, sizes[place], np.inf, now)
    return len(files)
