"""The files that a manager standing alone has heard of: their ids, and their rows on its board and in its holdings."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachewright.cooperation.board import Board
from cachewright.cooperation.digest import Digest, drop_entries, empty_digest
from cachewright.cooperation.entering import Names, adopt_each, enter, enter_each, find_or_enter_each
from cachewright.cooperation.growth import chunks, enlarged, release_freed
from cachewright.cooperation.holdings import Holdings
from cachewright.cooperation.limits import Limits
from cachewright.cooperation.messages import FILE, Files, check_files
from cachewright.cooperation.numbering import Numbering, known_rows
from cachewright.errors import InputError
from cachewright.model.arrays import NONE, Floats, Ints
from cachewright.model.marks import are_marked, flip_each, unmark_all


class Directory:
    """Its arrays are replaced as they grow, so nobody else may keep them."""

    def __init__(
        self, me: int, board: Board, holdings: Holdings, urls: Numbering, titles: Numbering, limits: Limits
    ) -> None:
        self.me = me
        self.board = board
        self.holdings = holdings
        self.urls = urls
        self.titles = titles
        self.limits = limits
        self.digest = empty_digest(0)
        self.grow()
        self._pins = int(np.count_nonzero(self.pinned_here()))

    @property
    def spare(self) -> int:
        """Return how many more URLs it may track. It is negative when it should forget some."""
        own = int(self.holdings.stores["count"][self.me].sum()) + self._pins
        return own + self.limits.urls - self.urls.used

    def row(self, url: int, title: int) -> int:
        if url < 0 or title < 0:
            raise InputError(f"A URL or a title has the id {min(url, title)}; ids must be 0 or more.")
        while (row := enter(self.names, url, title)) == NONE:
            self.grow()
        return row

    def rows(self, files: Files) -> Ints:
        """Return the rows of files that were asked for, adding all that are new."""
        files = _plain(files)
        rows = np.empty(len(files), dtype=np.int64)
        done = 0
        while (done := enter_each(self.names, files, rows, done)) < len(files):
            self.grow()
        return rows

    def rows_within(self, files: Files, room: int) -> Ints:
        """Return each file's row. Of those that aren't known, the first `room` are added, and the rest get NONE."""
        files = _plain(files)
        most_urls = self.urls.used + room
        rows = np.empty(len(files), dtype=np.int64)
        done = 0
        while (done := find_or_enter_each(self.names, files, most_urls, rows, done)) < len(files):
            self.grow()
        return rows

    def known(self, urls: ArrayLike) -> Ints:
        return known_rows(self.urls, np.array(urls, dtype=np.int64, ndmin=1))

    def holds(self, rows: Ints) -> NDArray[np.bool_]:
        return np.asarray(self.holdings.copy_rows[rows] > 0)

    def describe(self, rows: Ints, kind: np.dtype[Any] = FILE) -> Files:
        files = np.zeros(len(rows), dtype=kind)
        for part in chunks(len(rows)):
            files["url"][part] = self.urls.ids[rows[part]]
            files["title"][part] = self.titles.ids[self.board.rates.urls["title"][rows[part]]]
        return files

    def contents(self) -> Ints:
        release_freed()  # This array is the largest that it ever makes in passing.
        urls = np.empty(self.holdings.stores["count"][self.me].sum(), dtype=np.int64)
        done = 0
        for copies in self.holdings.copies_of(self.me):
            for part in chunks(len(copies)):
                urls[done:][part] = self.urls.ids[copies["url"][part]]
            done += len(copies)
        return urls

    def adopt(self, files: Files, sizes: Floats, pool: int, now: float) -> NDArray[np.bool_]:
        kept = np.zeros(len(files), dtype=np.bool_)
        given = self.me, pool, _plain(files), np.array(sizes, dtype=np.float64), now, kept
        done = 0
        while (done := adopt_each(self.names, self.board, self.holdings, *given, done)) < len(files):
            self.grow()
        return kept

    def pinned_here(self) -> NDArray[np.bool_]:
        """Return whether each row is pinned at this cache."""
        return are_marked(self.board.pinned[: self.urls.end], self.me)

    def set_pins(self, files: Files) -> NDArray[np.bool_]:
        """Make these its own pins. Returns whether each row has changed."""
        check_files(files)
        wanted = np.zeros(self.urls.end + len(files), dtype=np.bool_)
        for part in chunks(len(files)):
            wanted[self.rows_within(files[part], len(files))] = True
        self._pins = int(np.count_nonzero(wanted))
        changed = self.pinned_here()
        changed ^= wanted[: len(changed)]
        flip_each(self.board.pinned, changed, self.me)
        return changed

    def open_digest(self) -> Digest:
        """Return the digest, to add to. It takes no memory until then, so a small cache never has one."""
        if not len(self.digest):
            self.digest = empty_digest(self.limits.digested)
            self.grow()
        return self.digest

    def widen(self, managers: int, pools: int) -> None:
        """Give the arrays places for more managers or pools."""
        words = self.board.listed.shape[1]
        self.board = self.board.widened(managers, pools)
        self.holdings = self.holdings.widened(managers, pools)
        if self.board.listed.shape[1] > words:  # Its entries have too few bits for the new numbers.
            self.digest = empty_digest(0)
        self.grow()

    def unmark(self, peer: int) -> None:
        """Forget a peer's copies and pins."""
        for marks in (self.board.listed, self.board.pinned):
            unmark_all(marks[: self.urls.end], peer)
        drop_entries(self.digest, self.board.listed, peer)

    def make_room(self) -> None:
        """Make the holdings ready for one more request."""
        self.holdings = self.holdings.grown()

    def grow(self, titles: int = 1) -> None:
        """Make room for one more file, and for so many titles."""
        self.urls = self.urls.grown()
        self.titles = self.titles.grown(titles)
        rows = len(self.urls.ids)
        self.board = self.board.with_room(rows, len(self.titles.ids))
        if rows > len(self.holdings.copy_rows):
            self.holdings = self.holdings._replace(copy_rows=enlarged(self.holdings.copy_rows, rows))
        self.make_room()
        self.names = Names(
            self.urls, self.titles, self.board.rates.urls, self.board.listed, self.digest, self.limits.titles
        )


def _plain(files: Files) -> Files:
    """Return the ids, checked, in the one kind of array for which the kernels are compiled."""
    check_files(files)
    plain = np.empty(len(files), dtype=FILE)
    plain["url"] = files["url"]
    plain["title"] = files["title"]
    return plain
