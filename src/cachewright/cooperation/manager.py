"""One cache's manager, standing alone. It runs the replay's kernels on a board of its own."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachewright.cooperation.board import Board
from cachewright.cooperation.bulk import count_each, drop_each, hold_or_admit, hold_or_place, move_to_pool, route_miss
from cachewright.cooperation.decisions import Offer
from cachewright.cooperation.directory import Directory
from cachewright.cooperation.entering import row_in_pool
from cachewright.cooperation.eviction import resize, review_price
from cachewright.cooperation.forgetting import forget_titles, forget_urls
from cachewright.cooperation.growth import chunks, enlarged
from cachewright.cooperation.holdings import Holdings, clear_news, count_request
from cachewright.cooperation.journal import Changes, Journal
from cachewright.cooperation.learning import COUNT, hear
from cachewright.cooperation.limits import Limits
from cachewright.cooperation.messages import ASKED, FILE, NO_URLS, Files, Message, check_message
from cachewright.cooperation.news import read_changes, read_counts, write_counts, write_snapshot
from cachewright.cooperation.numbering import Numbering
from cachewright.cooperation.roster import Roster
from cachewright.cooperation.saving import Arrays, named, read, restored_directory, saved_directory
from cachewright.errors import InputError
from cachewright.model.arrays import NONE, ORIGIN, Floats, Ints, require_amounts, require_shape

_LIMITS = Limits()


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


class Manager:
    """Decides what one cache keeps, and where its misses go. Times are seconds. Not for several threads at once."""

    def __init__(
        self,
        name: str,
        region: Region,
        capacity: Mapping[str, float],
        *,
        most_urls: int = _LIMITS.urls,
        most_titles: int = _LIMITS.titles,
        most_listed: int = _LIMITS.listed,
        most_digested: int = _LIMITS.digested,
    ) -> None:
        """Start with no copies. `Limits` says what the last four bound."""
        _check_region(region, name)
        self.name = name
        self._me = list(region.members).index(name)
        self._members = Roster(region.members)
        self._pools = Roster()
        managers = len(region.members)
        board = Board.empty(np.zeros((managers, managers)), np.zeros(managers), 0, 0, 0)
        numberings = Numbering.of(NO_URLS), Numbering.of(NO_URLS)
        limits = Limits(most_urls, most_titles, most_listed, most_digested)
        self._directory = Directory(self._me, board, Holdings.empty(managers, 0, 1), *numberings, limits)
        self._journal = Journal(self._directory)
        self._own_counts = np.zeros(0, dtype=COUNT)  # Sent, and still to be heard with the others'.
        self._last_message = np.zeros(managers, dtype=np.int64)  # Its number, by manager.
        self.set_region(region)
        self.set_capacity(capacity, 0.0)

    @property
    def _board(self) -> Board:
        return self._directory.board

    @property
    def _holdings(self) -> Holdings:
        return self._directory.holdings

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
            self._directory.make_room()

    def count_miss(self, file: File, now: float) -> None:
        """Count one whole request, with far less overhead than `count`."""
        row = self._enter(file)
        count_request(self._holdings, self._me, row, 1.0, float(now))

    def route(self, file: File, now: float, *, pin: str | None = None, trust: bool = True) -> Route:
        """Choose where a client's miss goes, once it is counted. `pin` is the nearest manager that has it pinned.

        If the holder turns out not to have it, ask again without `trust`.
        """
        row = self._row(file)
        names = self._members.names
        given = self._me, row, float(now), self._server(pin), trust, np.arange(len(names))
        holder, relay = route_miss(self._board, self._holdings, *given)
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
        ends = self._members.number(self.name if asker is None else asker), self._server(source)
        offer = Offer(self._row(file), float(size), float(expires), 1.0 - share, *ends, trust, may_evict)
        return hold_or_admit(self._board, self._holdings, self._me, offer, float(now))

    def adopt(self, file: File, size: float, now: float, *, expires: float = math.inf) -> bool:
        """Keep a file that is on the disk already, if it is held or nothing has to give way for it."""
        row = self._row(file)
        return hold_or_place(self._board, self._holdings, self._me, row, float(size), float(expires), float(now))

    def adopt_all(self, files: Files, sizes: Floats, pool: str, now: float) -> NDArray[np.bool_]:
        """Do as `adopt` for each of an array of FILE, and return which are kept."""
        require_shape("sizes", np.asarray(sizes), len(files))
        require_amounts("sizes", sizes)
        number = self._pools.number(pool)
        kept = np.zeros(len(files), dtype=np.bool_)
        for part in chunks(len(files)):
            kept[part] = self._directory.adopt(files[part], sizes[part], number, float(now))
            self._journal.trim()
        return kept

    def set_pins(self, files: Files) -> None:
        """Take an array of FILE for all that this cache has pinned now. The next message tells what has changed."""
        self._journal.note_pins(self._directory.set_pins(files))

    def contents(self) -> Ints:
        """Return the URLs that it holds."""
        return self._directory.contents()

    def take_evicted(self) -> Ints:
        """Return the URLs that it has let go since this was last asked, and whose files must be deleted."""
        return self._journal.take_evicted()

    def discard(self, urls: ArrayLike) -> None:
        """Drop the copies of URLs that were purged or lost here."""
        ids = np.atleast_1d(np.asarray(urls, dtype=np.int64))
        for part in chunks(len(ids)):
            self._directory.make_room()
            rows = self._directory.known(ids[part])
            drop_each(self._board, self._holdings, np.full(len(rows), self._me), rows)
            self._journal.trim()

    def compose(self, now: float) -> Message:
        """Return its news since the last sync. Follow it with `hear`, which takes in its own counts too.

        If too much has changed to list, it skips a number instead, so that each peer asks for a snapshot.
        """
        holdings = self._holdings
        for pool in self._pools.numbers.values():
            review_price(self._board, holdings, self._me, pool, float(now))
        self._board.price[self._me] = holdings.stores["price"][self._me]
        changes = self._journal.take_changes()
        own = holdings.asked[: holdings.tally[0]["asked"]]
        counts = write_counts(self._directory, own, now)
        self._own_counts = np.concatenate([self._own_counts, own])
        clear_news(holdings)
        self._last_message[self._me] += 2 if changes is None else 1
        return self._message(now, False, counts, changes or Changes())

    def snapshot(self, now: float) -> Message:
        """Return its prices, pins and copies as of its last message, for a peer that is new or has missed one."""
        return self._message(now, True, np.zeros(0, dtype=ASKED), write_snapshot(self._directory))

    def hear(self, messages: Iterable[Message], now: float) -> set[str]:
        """Take in all that came since the last sync. Returns the peers whose `snapshot` it needs.

        Its own messages, those of managers that aren't members, and those that it has had before are passed over.
        """
        directory = self._directory
        fresh, incomplete = self._sift(messages)
        # The counts come first, so that a new copy of a URL that was just asked for finds its row.
        counts = read_counts(directory, self._own_counts, fresh)
        self._own_counts = np.zeros(0, dtype=COUNT)
        hear(self._board.rates, counts, float(now))
        del counts
        for sender, message in fresh:
            if message.whole:
                self._directory.unmark(sender)
            self._board.price[sender] = [message.prices.get(pool, np.inf) for pool in self._pools.names]
            read_changes(directory, sender, message)
        if is_crowded := directory.spare < 0:
            forget_urls(directory, self._holdings.urls_in_news())
        if is_crowded or directory.titles.used >= directory.limits.titles:
            forget_titles(directory)
        return incomplete

    def drop_peer(self, peer: str) -> None:
        """Send nothing to a peer, and leave nothing to it, until it is heard from again."""
        if (number := self._members.numbers.get(peer, self._me)) != self._me:
            self._directory.unmark(number)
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
        self._board.rates.geography[: self._directory.titles.end, newcomers] = 0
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
        journal = self._journal
        limits = self._directory.limits
        settings = self._me, limits.urls, journal.changes_seen, journal.has_overflowed, *limits[1:]
        own = {
            "own_counts": self._own_counts,
            "evicted": np.concatenate([NO_URLS, *journal.evicted]),
            "changed_pins": journal.changed_pins,
            "numbers": self._last_message,
            "settings": np.array(settings),
        }
        names = {"members": np.array(self._members.names), "pools": np.array(self._pools.names)}
        return named(saved_directory(self._directory) | own) | names

    @classmethod
    def restore(cls, state: Arrays) -> Self:
        """Rebuild a manager from its `state`. Arrays that can be written are spent, so that none is there twice."""
        manager = cls("", Region([""], [[0]], [0]), {})
        # An earlier version saved only the first three, and no pins.
        manager._me, most_urls, changes_seen, *later = read(state, "settings", NO_URLS).tolist()
        has_overflowed, *limits = later or [False]
        changed_pins = read(state, "changed_pins", NO_URLS) if later else NO_URLS
        manager._members = Roster(state["members"].tolist())
        manager._pools = Roster(state["pools"].tolist())
        manager.name = manager._members.names[manager._me]
        manager._directory = restored_directory(state, manager._me, Limits(most_urls, *limits))
        evicted = [read(state, "evicted", NO_URLS)]
        manager._journal = Journal(manager._directory, evicted, changes_seen, changed_pins, bool(has_overflowed))
        manager._own_counts = read(state, "own_counts", manager._own_counts)
        manager._last_message = read(state, "numbers", NO_URLS)
        return manager

    def _widen(self) -> None:
        """Give the arrays a place for each manager and each pool of the rosters."""
        shape = len(self._members.names), len(self._pools.names)
        if shape != self._board.price.shape:
            self._directory.widen(*shape)
            self._last_message = enlarged(self._last_message, shape[0])

    def _resize(self, pool: str, space: float, now: float) -> None:
        self._directory.make_room()
        resize(self._board, self._holdings, self._me, self._pools.number(pool), float(space), float(now))
        self._journal.trim()

    def _message(self, now: float, whole: bool, counts: NDArray[Any], changes: Changes) -> Message:
        prices = self._by_pool(self._board.price[self._me])
        return Message(self.name, int(self._last_message[self._me]), now, whole, prices, counts, *changes)

    def _sift(self, messages: Iterable[Message]) -> tuple[list[tuple[int, Message]], set[str]]:
        """Return the peers' messages that are new, with their senders' numbers, and the peers that skipped one."""
        peers = self._members.numbers.keys() - {self.name}
        messages = [message for message in messages if message.sender in peers]
        for message in messages:
            check_message(message)
        fresh = []
        incomplete = set[str]()
        for message in messages:
            sender = self._members.number(message.sender)
            if message.whole:
                incomplete.discard(message.sender)
            elif message.number <= self._last_message[sender]:
                continue
            elif message.number > self._last_message[sender] + 1:
                incomplete.add(message.sender)
            self._last_message[sender] = message.number
            fresh.append((sender, message))
        return fresh, incomplete

    def _row(self, file: File) -> int:
        """Do as `_enter`, sooner if the file has its row already."""
        directory = self._directory
        row = row_in_pool(*directory.urls, directory.names.known, file.url, self._pools.number(file.pool))
        if row == NONE:
            return self._enter(file)
        directory.make_room()
        return row

    def _enter(self, file: File) -> int:
        """Return a file's row, with the file in its pool and the holdings ready for one more request."""
        row = self._directory.row(file.url, file.title)
        pool = self._pools.number(file.pool)
        self._directory.make_room()
        if self._board.rates.urls["pool"][row] != pool:
            move_to_pool(self._board, self._holdings, self._me, row, pool)
            self._directory.make_room()
        return row

    def _server(self, manager: str | None) -> int:
        return ORIGIN if manager is None else self._members.number(manager)

    def _by_pool(self, values: NDArray[Any]) -> dict[str, float]:
        return {pool: float(values[number]) for pool, number in self._pools.numbers.items()}


def _check_region(region: Region, me: str) -> None:
    size = len(set(region.members))
    if me not in region.members or size < len(region.members):
        raise InputError(f"The members must be {me} and its peers, each once.")
    for name, shape in (("between", (size, size)), ("to_origin", (size,))):
        require_shape(name, np.asarray(getattr(region, name)), *shape)
        require_amounts(name, getattr(region, name), unlimited=True)
