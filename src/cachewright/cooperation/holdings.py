"""What only a manager itself knows: its copies, and what it has yet to tell the others.

A replay keeps all of a region's managers in the same arrays, each under its own number.
A store is one pool's space at one manager; a tenant with a lease has a pool to itself.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.growth import enlarged, move
from cachewright.cooperation.index import Index, delete, empty_index, look_up, put
from cachewright.cooperation.learning import COUNT, Counts
from cachewright.model.arrays import NONE, Ints, spans
from cachewright.model.compiled import inlined, inner_kernel

# A copy's `value` is as of `valued`, and loses the share `fade` in the first second after that.
COPY = np.dtype([("url", "i4"), ("size", "f8"), ("expires", "f8"), ("value", "f8"), ("valued", "f8"), ("fade", "f8")])
# A store's copies are `count` rows from `start`, of `room` set aside. Its `hand` is where the next search begins.
# `pace` is the mean time between its evictions, of which the last was at `evicted`.
_STORE = np.dtype(
    [
        ("capacity", "f8"),
        ("used", "f8"),
        ("price", "f8"),
        ("priced", "f8"),
        ("pace", "f8"),
        ("evicted", "f8"),
        ("evictions", "i8"),
        ("start", "i8"),
        ("count", "i8"),
        ("room", "i8"),
        ("hand", "i8"),
    ]
)
_CHANGE = np.dtype([("manager", "i4"), ("url", "i4")])
_TALLY = np.dtype([("asked", "i8"), ("changes", "i8"), ("cramped", "?")], align=True)
WINDOW = 32  # How many copies are looked at to find one to evict.


class Holdings(NamedTuple):
    stores: NDArray[Any]  # [manager, pool]
    copies: NDArray[Any]
    copy_index: Index  # In a replay: the row of each manager's copy of a URL.
    # Instead, for a manager that stands alone, an array by URL: its copy's row + 1, or 0. In a replay it is None.
    copy_rows: Any
    asked: Counts  # Requests since the last message: a row for each manager and URL.
    asked_index: Index
    changes: NDArray[Any]  # Copies that came or went since then.
    tally: NDArray[Any]
    guesses: NDArray[np.float64]  # Scratch, for a window's values.

    @classmethod
    def empty(cls, managers: int, pools: int, urls: int | None = None) -> "Holdings":
        """Return them with no copies. Give `urls` if only one of the managers will have any."""
        stores = np.zeros((managers, pools), dtype=_STORE)
        stores["price"] = np.inf
        tally = np.zeros(1, dtype=_TALLY)
        tally["cramped"] = True
        holdings = cls(
            stores=stores,
            copies=np.zeros(0, dtype=COPY),
            copy_index=empty_index(0),
            copy_rows=None if urls is None else np.zeros(urls, dtype=np.int32),
            asked=np.zeros(0, dtype=COUNT),
            asked_index=empty_index(0),
            changes=np.zeros(0, dtype=_CHANGE),
            tally=tally,
            guesses=np.zeros(WINDOW),
        )
        return holdings.grown()

    def grown(self) -> "Holdings":
        """Return them with room for one more request, whatever it admits and evicts. The old ones are spent."""
        asked_count, change_count, is_cramped = self.tally.item(0)  # Far quicker than by the fields' names.
        if not is_cramped and asked_count < len(self.asked) and change_count + len(self.copies) <= len(self.changes):
            return self
        grown, tally = self, self.tally[0]
        if tally["cramped"]:
            grown = self._spread_out()
        if tally["asked"] == len(self.asked):
            asked = enlarged(self.asked, 2 * len(self.asked) + 256)
            grown = grown._replace(asked=asked, asked_index=empty_index(len(asked)))
            _index_asked(grown)
        if tally["changes"] + len(grown.copies) > len(self.changes):
            changes = enlarged(self.changes[: tally["changes"]], 2 * (tally["changes"] + len(grown.copies)))
            grown = grown._replace(changes=changes)
        return grown

    def widened(self, managers: int, pools: int) -> "Holdings":
        """Return them with empty stores for more managers or pools. The old ones are spent."""
        self.tally["cramped"] = True
        wider = self._replace(stores=enlarged(self.stores, managers, pools), asked_index=empty_index(len(self.asked)))
        _index_asked(wider)
        return wider.grown()

    def urls_in_news(self) -> Ints:
        """Return the URLs that the next messages will tell of."""
        tally = self.tally[0]
        return np.concatenate([self.asked["url"][: tally["asked"]], self.changes["url"][: tally["changes"]]])

    def rows(self) -> Ints:
        """Return the rows of `copies` that are in use, store by store."""
        return spans(self.stores["start"].ravel(), self.stores["count"].ravel())

    def copies_of(self, manager: int) -> list[NDArray[Any]]:
        """Return views of a manager's copies, pool by pool."""
        return [self.copies[store["start"] :][: store["count"]] for store in self.stores[manager]]

    def _spread_out(self) -> "Holdings":
        """Return them with room for each store to double. All move when one is full, so a small one gets more."""
        stores = self.stores.ravel()
        is_open = stores["capacity"] > 0
        mean = stores["count"].sum() // max(np.count_nonzero(is_open), 1)
        room = np.maximum(stores["room"], stores["count"] + np.maximum(stores["count"], mean * is_open) + 64)
        starts = np.cumsum(room) - room
        copies = np.zeros(room.sum(), dtype=COPY)
        for store in np.flatnonzero(stores["count"]):
            move(self.copies[stores["start"][store] :][: stores["count"][store]], copies[starts[store] :])
        stores["room"] = room
        stores["start"] = starts
        self.tally["cramped"] = False
        spread = self._replace(copies=copies, copy_index=empty_index(len(copies) if self.copy_rows is None else 0))
        _index_copies(spread)
        return spread


@inlined
def has_room(holdings: Holdings) -> bool:
    tally = holdings.tally[0]
    fits = tally["asked"] < len(holdings.asked) and tally["changes"] + len(holdings.copies) <= len(holdings.changes)
    return bool(fits and not tally["cramped"])


@inlined
def key_of(holdings: Holdings, manager: int, url: int) -> int:
    return url * len(holdings.stores) + manager


@inlined
def find_copy(holdings: Holdings, manager: int, url: int) -> int:
    """Return the row in `copies` of a manager's copy of a URL, or NONE."""
    return _find_row(holdings, holdings.copy_rows, manager, url)


@inlined
def _index_copy(holdings: Holdings, manager: int, url: int, row: int) -> None:
    """Note where a copy is, or with NONE that it has gone."""
    _set_row(holdings, holdings.copy_rows, manager, url, row)


# These take `copy_rows` apart, since Numba compiles away a test of whether an argument is None.
@inlined
def _find_row(holdings: Holdings, copy_rows: Any, manager: int, url: int) -> int:
    if copy_rows is None:
        return look_up(holdings.copy_index, key_of(holdings, manager, url))
    row: int = copy_rows[url] - 1
    return row


@inlined
def _set_row(holdings: Holdings, copy_rows: Any, manager: int, url: int, row: int) -> None:
    if copy_rows is not None:
        copy_rows[url] = row + 1
    elif row == NONE:
        delete(holdings.copy_index, key_of(holdings, manager, url))
    else:
        put(holdings.copy_index, key_of(holdings, manager, url), row)


@inlined
def find_asked(holdings: Holdings, manager: int, url: int) -> int:
    return look_up(holdings.asked_index, key_of(holdings, manager, url))


@inlined
def count_request(holdings: Holdings, manager: int, url: int, share: float, time: float) -> None:
    """Count a request for the next message. `share` is how much of the URL was asked for."""
    row = find_asked(holdings, manager, url)
    if row == NONE:
        row = holdings.tally[0]["asked"]
        holdings.tally[0]["asked"] += 1
        put(holdings.asked_index, key_of(holdings, manager, url), row)
        new = holdings.asked[row]
        new["url"], new["site"], new["requests"], new["wholes"] = url, manager, 0, 0
        new["first"], new["last"] = time, time
    count = holdings.asked[row]
    count["requests"] += 1
    count["wholes"] += share
    count["first"], count["last"] = min(count["first"], time), max(count["last"], time)


@inner_kernel
def clear_news(holdings: Holdings) -> None:
    """Forget the requests and the changes that the messages have told of."""
    tally = holdings.tally[0]
    for row in range(tally["asked"]):
        delete(holdings.asked_index, key_of(holdings, holdings.asked[row]["site"], holdings.asked[row]["url"]))
    tally["asked"], tally["changes"] = 0, 0


@inlined
def _note_change(holdings: Holdings, manager: int, url: int) -> None:
    change = holdings.changes[holdings.tally[0]["changes"]]
    change["manager"], change["url"] = manager, url
    holdings.tally[0]["changes"] += 1


@inlined
def add_copy(holdings: Holdings, manager: int, pool: int, url: int, size: float) -> int:
    """Add a copy to a store, and return its row for the caller to fill in."""
    store = holdings.stores[manager, pool]
    row: int = store["start"] + store["count"]
    holdings.copies[row]["url"], holdings.copies[row]["size"] = url, size
    _index_copy(holdings, manager, url, row)
    store["count"] += 1
    store["used"] += size
    holdings.tally[0]["cramped"] |= store["count"] == store["room"]
    _note_change(holdings, manager, url)
    return row


@inlined
def swap_copies(holdings: Holdings, manager: int, one: int, other: int) -> None:
    copies = holdings.copies
    if one != other:
        a, b = copies[one], copies[other]
        a["url"], b["url"] = b["url"], a["url"]
        a["size"], b["size"] = b["size"], a["size"]
        a["expires"], b["expires"] = b["expires"], a["expires"]
        a["value"], b["value"] = b["value"], a["value"]
        a["valued"], b["valued"] = b["valued"], a["valued"]
        a["fade"], b["fade"] = b["fade"], a["fade"]
        _index_copy(holdings, manager, a["url"], one)
        _index_copy(holdings, manager, b["url"], other)


@inner_kernel
def remove_copy(holdings: Holdings, manager: int, pool: int, row: int) -> None:
    """Remove a copy. The store's last copy takes its row."""
    store, url = holdings.stores[manager, pool], holdings.copies[row]["url"]
    store["count"] -= 1
    store["used"] = store["used"] - holdings.copies[row]["size"] if store["count"] else 0.0
    last = store["start"] + store["count"]
    _index_copy(holdings, manager, url, NONE)
    if row != last:
        holdings.copies[row] = holdings.copies[last]
        _index_copy(holdings, manager, holdings.copies[row]["url"], row)
    _note_change(holdings, manager, url)


@inner_kernel
def _index_copies(holdings: Holdings) -> None:
    for manager in range(len(holdings.stores)):
        for store in holdings.stores[manager]:
            for row in range(store["start"], store["start"] + store["count"]):
                _index_copy(holdings, manager, holdings.copies[row]["url"], row)


@inner_kernel
def _index_asked(holdings: Holdings) -> None:
    for row in range(holdings.tally[0]["asked"]):
        put(holdings.asked_index, key_of(holdings, holdings.asked[row]["site"], holdings.asked[row]["url"]), row)
