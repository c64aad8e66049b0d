"""A manager's directory ↔ one flat mapping of arrays, such as `numpy.savez` writes.

Spare room and hash tables are left out; earlier versions saved both, and wider numbers, under the same names. So is the
digest, since peers send their snapshots again after a restart.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.board import Board
from cachewright.cooperation.directory import Directory
from cachewright.cooperation.growth import move
from cachewright.cooperation.holdings import COPY, Holdings
from cachewright.cooperation.limits import Limits
from cachewright.cooperation.numbering import Numbering
from cachewright.cooperation.rates import Rates
from cachewright.errors import InputError

Arrays = Mapping[str, NDArray[Any]]
_BY_URL = ("listed", "pinned", "rates.urls")
_BY_TITLE = ("rates.titles", "rates.geography")


def saved_directory(directory: Directory) -> dict[str, NDArray[Any]]:
    """Return views of its arrays."""
    holdings = directory.holdings
    lengths = dict.fromkeys(_BY_URL, directory.urls.end) | dict.fromkeys(_BY_TITLE, directory.titles.end)
    arrays = {f"board.{name}": array[: lengths.get(name)] for name, array in _parts(directory.board).items()}
    arrays |= {f"holdings.copies.{pool}": copies for pool, copies in enumerate(holdings.copies_of(directory.me))}
    return arrays | {
        "holdings.stores": holdings.stores,
        "holdings.tally": holdings.tally,
        "holdings.asked": holdings.asked[: holdings.tally["asked"].item()],
        "holdings.changes": holdings.changes[: holdings.tally["changes"].item()],
        "urls.ids": directory.urls.ids[: directory.urls.end],
        "titles.ids": directory.titles.ids[: directory.titles.end],
    }


def restored_directory(state: Arrays, me: int, limits: Limits) -> Directory:
    urls = Numbering.of(read(state, "urls.ids", np.zeros(0, dtype=np.int64)))
    titles = Numbering.of(read(state, "titles.ids", np.zeros(0, dtype=np.int64)))
    lengths = dict.fromkeys(_BY_URL, len(urls.ids)) | dict.fromkeys(_BY_TITLE, len(titles.ids))
    blank = _parts(Board.empty(np.zeros((1, 1)), np.zeros(1), 0, 0, 0))
    parts = {name: read(state, f"board.{name}", like, lengths.get(name)) for name, like in blank.items()}
    rates = Rates._make(parts[f"rates.{field}"] for field in Rates._fields)
    board = Board(rates, *(parts[field] for field in Board._fields[1:]))
    return Directory(me, board, _restored_holdings(state, me, len(urls.ids)), urls, titles, limits)


def named(arrays: Arrays) -> dict[str, NDArray[Any]]:
    """Return the arrays under their names in a file. They are read-only, so that a restore leaves them whole."""
    views = {f"manager.{name}": array.view() for name, array in arrays.items()}
    for view in views.values():
        view.flags.writeable = False
    return views


def read(state: Arrays, name: str, like: NDArray[Any], length: int | None = None) -> NDArray[Any]:
    """Move a saved array to one of the same kind as `like`, which is longer if `length` is given."""
    saved = _checked(state, name, like)
    array = np.zeros((length or len(saved), *saved.shape[1:]), dtype=like.dtype)
    move(saved, array)
    return array


def _checked(state: Arrays, name: str, like: NDArray[Any]) -> NDArray[Any]:
    saved = state.get(f"manager.{name}")
    if saved is None or _kind(saved) != _kind(like):
        raise InputError(f"The saved manager's {name} is missing, or of another version. Start without it.")
    return saved


def _kind(array: NDArray[Any]) -> tuple[object, ...]:
    return array.dtype.kind, array.dtype.names, array.ndim


def _parts(board: Board) -> dict[str, NDArray[Any]]:
    parts = board._asdict()
    return {f"rates.{name}": array for name, array in parts.pop("rates")._asdict().items()} | parts


def _restored_holdings(state: Arrays, me: int, urls: int) -> Holdings:
    blank = Holdings.empty(1, 0, urls)
    names = "stores", "tally", "asked", "changes"
    holdings = blank._replace(**{name: read(state, f"holdings.{name}", getattr(blank, name)) for name in names})
    like = np.zeros(0, dtype=COPY)
    if "manager.holdings.copies" in state:  # An earlier version's, with all stores in one array.
        holdings = holdings._replace(copies=_checked(state, "holdings.copies", like))
    else:
        counts = holdings.stores["count"][me]
        holdings.stores["start"][me] = np.cumsum(counts) - counts
        holdings = holdings._replace(copies=np.zeros(counts.sum(), dtype=COPY))
        for pool, copies in enumerate(holdings.copies_of(me)):
            move(_checked(state, f"holdings.copies.{pool}", like), copies)
    return holdings.widened(*holdings.stores.shape)
