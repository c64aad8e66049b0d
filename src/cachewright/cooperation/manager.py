"""One cache's manager, standing alone. It runs the replay's kernels on a board of its own."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachewright.cooperation.board import Board
from cachewright.cooperation.bulk import (
    count_each,
    drop_each,
    hold_or_admit,
    hold_or_place,
    let_go,
    mark_each,
    move_to_pool,
    sizes_held,
)
from cachewright.cooperation.decisions import Offer, choose_relay, nearest_holder
from cachewright.cooperation.directory import Directory
from cachewright.cooperation.eviction import resize, review_price
from cachewright.cooperation.exchange import announce_changes
from cachewright.cooperation.holdings import Holdings, clear_news, count_request, enlarged
from cachewright.cooperation.learning import COUNT, Counts, hear
from cachewright.cooperation.messages import ASKED, FILE, Message, check_message
from cachewright.cooperation.numbering import Numbering, known_rows
from cachewright.cooperation.roster import Roster
from cachewright.cooperation.saving import Arrays, flattened, restored
from cachewright.errors import InputError
from cachewright.model.arrays import ORIGIN, Ints, require_amounts, require_shape
from cachewright.model.marks import marked_rows, unmark_all


class File(NamedTuple):
    url: int
    title: int
    pool: str  # At this cache. A peer may have other leases.


class Route(NamedTuple):
    holder: str | None  # The manager whose cache to fetch from; None for the origin.
    relay: str | None  # The cache on the way that should keep a copy, which may be this one; None if no cache should.


class Region(NamedTuple):
    """The managers that cooperate, and what a byte costs among them, in their order."""

    members: Sequence[str]
    between: ArrayLike  # [site, cache]
    to_origin: ArrayLike


class _Saved(NamedTuple):
    board: Board
    holdings: Holdings
    urls: Numbering
    titles: Numbering
    own_counts: Counts
    evicted: Ints
    numbers: Ints
    settings: Ints


class Manager:
    """Decides what one cache keeps, and where its misses go. Times are seconds. Not for several threads at once."""

    def __init__(self, name: str, region: Region, capacity: Mapping[str, float], *, most_urls: int = 1_200_000) -> None:
        """Past `most_urls`, it forgets the least requested of the URLs that no cache holds."""
        self.name = name
        self._most_urls = most_urls
        self._members = Roster()
        self._pools = Roster()
        board = Board.empty(np.zeros((1, 1)), np.zeros(1), 0, 0, 0)
        self._directory = Directory(board, Numbering.empty(), Numbering.empty())
        self._holdings = Holdings.empty(1, 0)
        self._own_counts = np.zeros(0, dtype=COUNT)  # Sent, and still to be heard with the others'.
        self._evicted = np.zeros(0, dtype=np.int64)
        self._changes_seen = 0
        self._last_message = np.zeros(1, dtype=np.int64)  # Its number, by manager.
        self.set_region(region)
        self._me = self._members.number(name)
        self.set_capacity(capacity, 0.0)

    @property
    def _board(self) -> Board:
        return self._directory.board

    @property
    def used(self) -> dict[str, float]:
        return self._by_pool(self._holdings.stores["used"][self._me])

    def has_space(self, pool: str) -> bool:
        """Return whether one more copy of the mean size fits."""
        store = self._holdings.stores[self._me, self._pools.number(pool)]
        return bool(store["capacity"] - store["used"] >= store["used"] / max(store["count"], 1) and store["capacity"])

    def count(self, files: Sequence[File], time: ArrayLike, share: ArrayLike = 1.0, repeats: ArrayLike = 1) -> None:
        """Count requests of this cache's own clients, in any order. `share` is how much of the file was asked for."""
        ids = np.array([(file.url, file.title) for file in files], dtype=FILE)
        rows = np.repeat(self._directory.rows(ids), np.asarray(repeats))
        time, share = (np.full(len(rows), each, dtype=np.float64) for each in (time, share))
        require_amounts("time and share", (time, share))
        done = 0
        while (done := count_each(self._holdings, self._me, rows, np.minimum(share, 1), time, done)) < len(rows):
            self._make_room()

    def count_miss(self, file: File, now: float) -> None:
        """Count one whole request, with far less overhead than `count`."""
        row = self._row(file)
        count_request(self._holdings, self._me, row, 1.0, float(now))

    def route(self, file: File, now: float, *, pin: str | None = None, trust: bool = True) -> Route:
        """Choose where a client's miss goes, once it is counted. `pin` is the nearest manager that has it pinned.

        If the holder turns out not to have it, ask again without `trust`.
        """
        row = self._row(file)
        holder = self._server(pin)
        if trust and (peer := nearest_holder(self._board, self._me, row)) != ORIGIN:
            distance = self._board.distance[:, self._me]
            holder = peer if holder == ORIGIN or distance[peer] < distance[holder] else holder
        names = self._members.names
        everyone = np.arange(len(names))
        relay = choose_relay(self._board, self._holdings, self._me, row, float(now), holder, trust, everyone)
        return Route(names[holder] if holder >= 0 else None, names[relay] if relay >= 0 else None)

    def admit(
        self,
        file: File,
        size: float,
        now: float,
        *,
        expires: float = math.inf,
        share: float = 1.0,
        asker: str | None = None,
        source: str | None = None,
        trust: bool = True,
        may_evict: bool = True,
    ) -> bool:
        """Decide whether to keep a file that passes through. `take_evicted` tells what gave way.

        `asker` is the manager whose client wants that `share` of it, if not this one. `source` is the nearest cache
        upstream that has it now. Only the relay and the caches between it and the client `may_evict`.
        """
        if not (0 <= size < math.inf and 0 <= share <= 1 and math.isfinite(now) and not math.isnan(expires)):
            raise InputError(f"A file can't have the size {size}, the share {share} and the times {now} to {expires}.")
        ends = self._members.number(asker or self.name), self._server(source)
        offer = Offer(self._row(file), float(size), float(expires), 1.0 - share, *ends, trust, may_evict)
        return hold_or_admit(self._board, self._holdings, self._me, offer, float(now))

    def adopt(self, file: File, size: float, now: float, *, expires: float = math.inf) -> bool:
        """Keep a file that is on the disk already, if it is held or nothing has to give way for it."""
        row = self._row(file)
        return hold_or_place(self._board, self._holdings, self._me, row, float(size), float(expires), float(now))

    def contents(self) -> Ints:
        """Return the URLs that it holds."""
        return self._directory.urls.ids.take(self._holdings.copies["url"][self._holdings.rows()])

    def take_evicted(self) -> Ints:
        """Return the URLs that it has let go since this was last asked, and whose files must be deleted."""
        noted_earlier = len(self._evicted)
        self._note_evicted()
        evicted = self._evicted
        self._evicted = evicted[:0]
        if noted_earlier or len(evicted) > 1:  # Some may have come back since, or have gone twice.
            rows = self._known(evicted)
            evicted = np.setdiff1d(evicted, self._directory.urls.ids[rows[self._held(rows)]])
        return evicted

    def discard(self, urls: ArrayLike) -> None:
        """Drop the copies of URLs that were purged or lost here."""
        self._make_room()
        rows = self._known(urls)
        drop_each(self._board, self._holdings, np.full(len(rows), self._me), rows)

    def compose(self, now: float) -> Message:
        """Return its news since the last sync. Follow it with `hear`, which takes in its own counts too."""
        self._note_evicted()
        holdings = self._holdings
        for pool in self._pools.numbers.values():
            review_price(self._board, holdings, self._me, pool, float(now))
        self._board.price[self._me] = holdings.stores["price"][self._me]
        announce_changes(self._board, holdings)
        changed = holdings.changes["url"][: holdings.tally[0]["changes"]].astype(np.int64)
        own = holdings.asked[: holdings.tally[0]["asked"]]
        counts = self._directory.describe(own["url"], ASKED)
        counts[["requests", "wholes"]] = own[["requests", "wholes"]]
        for field in ("first", "last"):
            counts[field] = np.maximum(now - own[field], 0)
        self._own_counts = np.concatenate([self._own_counts, own])
        clear_news(holdings)
        self._changes_seen = 0
        self._last_message[self._me] += 1
        held = self._held(changed)
        return self._message(now, False, counts, changed[held], changed[~held])

    def snapshot(self, now: float) -> Message:
        """Return its prices and all its copies as of its last message, for a peer that is new or has missed one."""
        listed = marked_rows(self._board.listed, self._me)
        return self._message(now, True, np.zeros(0, dtype=ASKED), listed, listed[:0])

    def hear(self, messages: Iterable[Message], now: float) -> set[str]:
        """Take in all that came since the last sync. Returns the peers whose `snapshot` it needs.

        Its own messages, those of managers that aren't members, and those that it has had before are passed over.
        """
        peers = self._members.numbers.keys() - {self.name}
        messages = [message for message in messages if message.sender in peers]
        for message in messages:
            check_message(message)
        counts = [self._own_counts]
        incomplete = set[str]()
        for message in messages:
            last = self._last_message[self._members.number(message.sender)]
            if message.whole:
                self.drop_peer(message.sender)
                incomplete.discard(message.sender)
            elif message.number <= last:
                continue
            elif message.number > last + 1:
                incomplete.add(message.sender)
            counts.append(self._apply(message))
        heard = np.concatenate(counts)
        self._own_counts = self._own_counts[:0]
        hear(self._board.rates, heard[np.argsort(heard["first"], kind="stable")], float(now))
        if self._directory.urls.used > self._most_urls:
            self._note_evicted()
            self._directory.shrink(self._most_urls, self._holdings.urls_in_news())
        return incomplete

    def drop_peer(self, peer: str) -> None:
        """Send nothing to a peer, and leave nothing to it, until it is heard from again."""
        if (number := self._members.numbers.get(peer, self._me)) != self._me:
            unmark_all(self._board.listed, number)
            self._board.price[number] = np.inf
            self._last_message[number] = 0

    def set_capacity(self, capacity: Mapping[str, float], now: float) -> None:
        """Set each pool's space, and evict what no longer fits. A pool that is left out loses its copies."""
        require_amounts("capacity", list(capacity.values()))
        for pool in self._pools.numbers.keys() - capacity.keys():
            self._resize(pool, 0.0, now)
        newcomers = self._pools.follow(capacity)
        self._widen()
        self._board.price[:, newcomers] = np.inf
        for pool, space in capacity.items():
            self._resize(pool, space, now)

    def set_region(self, region: Region) -> None:
        """Follow a change of members or of distances. What it knows of the members that stay is untouched."""
        _check_region(region, self.name)
        for peer in self._members.numbers.keys() - set(region.members):
            self.drop_peer(peer)
        newcomers = self._members.follow(region.members)
        self._widen()
        self._board.rates.geography[:, newcomers] = 0
        self._board.rates.site_requests[newcomers] = 0
        # The site of one that has left is no distance from anywhere, so no copy is worth anything to it.
        numbers = list(self._members.numbers.values())
        between = np.zeros((len(self._members.names),) * 2)
        between[np.ix_(numbers, numbers)] = region.between
        to_origin = np.zeros(len(between))
        to_origin[numbers] = region.to_origin
        self._board.set_distances(between, to_origin)

    def state(self) -> dict[str, NDArray[Any]]:
        """Return its own arrays, for `numpy.savez`. Write them before anything else is asked of it."""
        names = {"members": np.array(self._members.names), "pools": np.array(self._pools.names)}
        return flattened(self._saved(), "manager") | names

    @classmethod
    def restore(cls, state: Arrays) -> Self:
        manager = cls("", Region([""], [[0]], [0]), {})
        saved = restored(manager._saved(), "manager", state)
        manager._me, manager._most_urls, manager._changes_seen = saved.settings.tolist()
        manager._members, manager._pools = (Roster(state[names].tolist()) for names in ("members", "pools"))
        manager.name = manager._members.names[manager._me]
        manager._directory = Directory(saved.board, saved.urls, saved.titles)
        manager._holdings = saved.holdings
        manager._own_counts = saved.own_counts
        manager._evicted = saved.evicted
        manager._last_message = saved.numbers
        return manager

    def _saved(self) -> _Saved:
        settings = np.array([self._me, self._most_urls, self._changes_seen])
        ids = self._directory.urls, self._directory.titles
        return _Saved(self._board, self._holdings, *ids, self._own_counts, self._evicted, self._last_message, settings)

    def _widen(self) -> None:
        """Give the arrays a place for each manager and each pool of the rosters."""
        shape = len(self._members.names), len(self._pools.names)
        if shape != self._board.price.shape:
            self._directory.board = self._board.widened(*shape)
            self._holdings = self._holdings.widened(*shape)
            self._last_message = enlarged(self._last_message, shape[0])

    def _resize(self, pool: str, space: float, now: float) -> None:
        self._make_room()
        resize(self._board, self._holdings, self._me, self._pools.number(pool), float(space), float(now))

    def _message(self, now: float, whole: bool, counts: NDArray[Any], gained: Ints, lost: Ints) -> Message:
        changes = self._directory.describe(gained), self._directory.urls.ids[lost]
        prices = self._by_pool(self._board.price[self._me])
        return Message(self.name, int(self._last_message[self._me]), now, whole, prices, counts, *changes)

    def _apply(self, message: Message) -> Counts:
        """Put a message's prices and changes on the board, and return its counts."""
        sender = self._members.number(message.sender)
        self._last_message[sender] = message.number
        self._board.price[sender] = [message.prices.get(pool, np.inf) for pool in self._pools.names]
        for rows, marked in ((self._known(message.lost), False), (self._directory.rows(message.gained), True)):
            mark_each(self._board.listed, rows, np.full(len(rows), sender), marked)
        counts = np.zeros(len(message.counts), dtype=COUNT)
        counts["url"] = self._directory.rows(message.counts)
        counts["site"] = sender
        counts[["requests", "wholes"]] = message.counts[["requests", "wholes"]]
        for field in ("first", "last"):
            counts[field] = message.time - message.counts[field].astype(np.float64)
        return counts

    def _row(self, file: File) -> int:
        """Return a file's row, with the file in its pool and the holdings ready for one more request."""
        row = self._directory.row(file.url, file.title)
        pool = self._pools.number(file.pool)
        self._make_room()
        if self._board.rates.urls["pool"][row] != pool:
            move_to_pool(self._board, self._holdings, self._me, row, pool)
            self._make_room()
        return row

    def _server(self, manager: str | None) -> int:
        return ORIGIN if manager is None else self._members.number(manager)

    def _by_pool(self, values: NDArray[Any]) -> dict[str, float]:
        return {pool: float(values[number]) for pool, number in self._pools.numbers.items()}

    def _known(self, urls: ArrayLike) -> Ints:
        return known_rows(self._directory.urls, np.array(urls, dtype=np.int64, ndmin=1))

    def _held(self, rows: Ints) -> NDArray[np.bool_]:
        return ~np.isnan(sizes_held(self._holdings, np.full(len(rows), self._me), rows))

    def _note_evicted(self) -> None:
        if (changes := self._holdings.tally["changes"].item()) > self._changes_seen:
            gone = let_go(self._holdings, self._me, self._directory.urls.ids, self._changes_seen)
            self._evicted = np.concatenate([self._evicted, gone]) if len(self._evicted) else gone
            self._changes_seen = changes

    def _make_room(self) -> None:
        self._holdings = self._holdings.grown()


def _check_region(region: Region, me: str) -> None:
    size = len(set(region.members))
    if me not in region.members or size < len(region.members):
        raise InputError(f"The members must be {me} and its peers, each once.")
    for name, shape in (("between", (size, size)), ("to_origin", (size,))):
        require_shape(name, np.asarray(getattr(region, name)), *shape)
        require_amounts(name, getattr(region, name), unlimited=True)
