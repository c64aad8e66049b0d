"""The files that a manager standing alone has heard of: their ids, their rows on its board, and which to forget."""

import numpy as np

from cachewright.cooperation.board import Board
from cachewright.cooperation.index import look_up
from cachewright.cooperation.learning import forget_counts
from cachewright.cooperation.messages import FILE, Files, check_files
from cachewright.cooperation.numbering import Numbering, known_rows, number_each, release_each
from cachewright.cooperation.rates import DECAY, LONGEST
from cachewright.model.arrays import NONE, Ints

_WORTH_SCALE = LONGEST - 3  # The count, of about a day, by which URLs are ranked for forgetting.
_KEPT_SHARE = 0.9  # Of the limit, so that the next search for dead URLs is some way off.


class Directory:
    def __init__(self, board: Board, urls: Numbering, titles: Numbering) -> None:
        self.board = board
        self.urls = urls
        self.titles = titles

    def row(self, url: int, title: int) -> int:
        row = look_up(self.urls.by_id, url)
        return row if row != NONE else int(self.rows(np.array([(url, title)], dtype=FILE))[0])

    def rows(self, files: Files) -> Ints:
        """Return the files' rows, adding those that are new. A file keeps the title that it was first seen with."""
        ids = files["url"].astype(np.int64)
        if len(rows := known_rows(self.urls, ids)) == len(ids):
            return rows
        check_files(files)
        was_known = rows
        self.urls, rows = _numbered(self.urls, ids)
        new = ~np.isin(rows, was_known) if len(was_known) else slice(None)
        self.titles, titles = _numbered(self.titles, files["title"][new].astype(np.int64))
        if len(self.urls.ids) > len(self.board.listed) or len(self.titles.ids) > len(self.board.rates.titles):
            self.board = self.board.with_room(len(self.urls.ids), len(self.titles.ids))
        self.board.rates.urls["title"][rows[new]] = titles
        return rows

    def describe(self, rows: Ints, kind: np.dtype = FILE) -> Files:
        files = np.zeros(len(rows), dtype=kind)
        files["url"] = self.urls.ids[rows]
        files["title"] = self.titles.ids[self.board.rates.urls["title"][rows]]
        return files

    def shrink(self, most: int, needed: Ints) -> None:
        """Forget the least requested URLs, but none that is `needed` or that some cache holds."""
        board, rates = self.board, self.board.rates
        dead = (self.urls.ids != NONE) & ~(board.listed | board.pinned).any(axis=1)
        dead[needed] = False
        rows = np.flatnonzero(dead)
        age = np.maximum(rates.clock["now"] - rates.urls["heard"][rows], 0)
        count = rates.urls["count"][rows, _WORTH_SCALE] * np.exp(-DECAY[_WORTH_SCALE] * age)
        rows = rows[np.argsort(count, kind="stable")[: self.urls.used - int(_KEPT_SHARE * most)]]
        forget_counts(rates, rows)
        release_each(self.urls, rows)

        unused = self.titles.ids != NONE
        unused[rates.urls["title"][self.urls.ids != NONE]] = False
        titles = np.flatnonzero(unused)
        rates.titles[titles], rates.geography[titles] = 0, 0
        release_each(self.titles, titles)


def _numbered(numbering: Numbering, ids: Ints) -> tuple[Numbering, Ints]:
    rows, done = np.empty(len(ids), dtype=np.int64), 0
    while (done := number_each(numbering, ids, rows, done)) < len(ids):
        numbering = numbering.grown()
    return numbering, rows
