"""Keeping a directory within its limits, by forgetting the least requested URLs and titles."""

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.board import Board
from cachewright.cooperation.digest import stow_each
from cachewright.cooperation.directory import Directory
from cachewright.cooperation.entering import SHARED_TITLES, Names, are_shared, shared_title
from cachewright.cooperation.holdings import Holdings
from cachewright.cooperation.learning import GEOGRAPHY_HALF_LIFE, forget_counts
from cachewright.cooperation.numbering import Numbering, forget_each, number
from cachewright.cooperation.ranking import least_requested
from cachewright.model.arrays import Ints
from cachewright.model.compiled import inner_kernel
from cachewright.model.marks import is_marked

_KEPT_SHARE = 0.9  # Of a limit, so that the next search is some way off.
_STAYS, _PINNED_AT_A_PEER, _UNPINNED = range(3)


def forget_urls(directory: Directory, needed: Ints) -> None:
    """Forget the least requested URLs, but none that is `needed`, or held or pinned here.

    Peers' copies of them go in the digest. Peers' pins would be lost, so those URLs may keep half of the limit.
    """
    board = directory.board
    standing = np.empty(directory.urls.end, dtype=np.uint8)
    _classify(directory.urls, board, directory.holdings, directory.me, standing)
    standing[needed] = _STAYS
    kept = int(_KEPT_SHARE * directory.limits.urls)
    excess = directory.limits.urls - directory.spare - kept
    unpinned = int(np.count_nonzero(standing == _UNPINNED))
    pinned = int(np.count_nonzero(standing == _PINNED_AT_A_PEER))
    pinned_to_go = max(min(excess, pinned - max(kept // 2, kept - unpinned)), 0)
    for kind, count in ((_UNPINNED, excess - pinned_to_go), (_PINNED_AT_A_PEER, pinned_to_go)):
        if count > 0:
            rows = least_requested(board.rates, standing == kind, count)
            rows.sort()  # Memory is quicker in order.
            forget_counts(board.rates, rows)
            stow_each(directory.open_digest(), board.listed, directory.urls.ids, rows)
            forget_each(directory.urls, rows)
            if kind == _PINNED_AT_A_PEER:
                board.pinned[rows] = 0


def forget_titles(directory: Directory) -> None:
    """Forget the titles that have no URL. If there are still too many, the least requested give way to shared ones."""
    in_use = np.zeros(directory.titles.end, dtype=np.bool_)
    _note_titles(directory.names, in_use)
    ids = directory.titles.ids[: len(in_use)]
    own = np.flatnonzero(in_use & ~are_shared(ids))
    _forget_titles(directory, np.flatnonzero(~in_use & (ids >= 0)))
    if directory.titles.used >= directory.limits.titles:
        excess = directory.titles.used - int(_KEPT_SHARE * directory.limits.titles)
        rates = directory.board.rates
        age = np.maximum(rates.clock["now"] - rates.titles["faded"][own], 0)
        requests = rates.titles["requests"][own] * 0.5 ** (age / GEOGRAPHY_HALF_LIFE)
        rows = own[np.argsort(requests, kind="stable")[:excess]]
        directory.grow(titles=SHARED_TITLES)
        is_leaving = np.zeros(len(in_use), dtype=np.bool_)
        is_leaving[rows] = True
        _share_titles(directory.names, is_leaving)
        _forget_titles(directory, rows)


def _forget_titles(directory: Directory, rows: Ints) -> None:
    directory.board.rates.titles[rows] = 0
    directory.board.rates.geography[rows] = 0
    forget_each(directory.titles, rows)


@inner_kernel
def _classify(urls: Numbering, board: Board, holdings: Holdings, me: int, standing: NDArray[np.uint8]) -> None:
    for row in range(len(standing)):
        standing[row] = _STAYS
        if urls.ids[row] < 0 or holdings.copy_rows[row] or is_marked(board.pinned, row, me):
            continue
        standing[row] = _UNPINNED
        for word in range(board.listed.shape[1]):
            if board.pinned[row, word]:
                standing[row] = _PINNED_AT_A_PEER


@inner_kernel
def _note_titles(names: Names, in_use: NDArray[np.bool_]) -> None:
    for row in range(names.urls.tally[0]["end"]):
        if names.urls.ids[row] >= 0:
            in_use[names.known[row]["title"]] = True


@inner_kernel
def _share_titles(names: Names, is_leaving: NDArray[np.bool_]) -> None:
    for row in range(names.urls.tally[0]["end"]):
        title = names.known[row]["title"]
        if names.urls.ids[row] >= 0 and is_leaving[title]:
            names.known[row]["title"] = number(names.titles, shared_title(names, names.titles.ids[title]))
