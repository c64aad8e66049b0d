"""Counts as they were reported, until there are enough to be worth folding into the history."""

from collections.abc import Sequence

import polars as pl

from cachewright.control.controller.history.parts import packed
from cachewright.control.protocol.reports import REPORT_ROWS, Count
from cachewright.formats.database import Database

COUNTS = pl.Schema(
    {"time": pl.Float64, "cache": pl.String, "url": pl.String, "requests": pl.Int64, "hits": pl.Int64}
    | dict.fromkeys(("bytes", "size", "offset"), pl.Float64)
)
ACTIVITY_STEP = 300
_OVERHEAD = 100  # A report takes as long to read as this many more rows.
_ADD_ACTIVITY = """INSERT INTO activity VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET
    requests = requests + excluded.requests, hits = hits + excluded.hits"""


def frame_of(cache: str, counts: Sequence[Count]) -> pl.DataFrame:
    return pl.DataFrame(counts, COUNTS).with_columns(pl.col("hits").fill_null(0), cache=pl.lit(cache))


class Inbox:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._take_over_table()

    def add(self, counts: pl.DataFrame) -> None:
        """Also notes each cache's activity: its requests and hits in each five minutes."""
        if not len(counts):
            return
        step = pl.col("time") // ACTIVITY_STEP * ACTIVITY_STEP
        activity = counts.group_by(step, "cache").agg(pl.col("requests", "hits").sum())
        with self._database.transaction():
            values = len(counts) + _OVERHEAD, packed(counts)
            self._database.rows("INSERT INTO inbox (size, content) VALUES (?, ?)", *values)
            self._database.insert(_ADD_ACTIVITY, activity.rows())

    @property
    def size(self) -> float:
        """In rows."""
        return float(self._database.rows("SELECT total(size) FROM inbox")[0][0])

    @property
    def last(self) -> int:
        """The number of the newest report that waits; 0 if none does."""
        return self._database.rows("SELECT max(number) FROM inbox")[0][0] or 0

    def oldest(self, last: int, size: int) -> tuple[pl.DataFrame, int]:
        """About `size` rows of the reports up to `last`, and the number of the last one taken; 0 if there is none."""
        frames, taken = [COUNTS.to_frame()], 0
        for number, own in self._database.rows("SELECT number, size FROM inbox WHERE number <= ? ORDER BY 1", last):
            [(content,)] = self._database.rows("SELECT content FROM inbox WHERE number = ?", number)
            frames.append(pl.read_parquet(content))
            taken, size = number, size - own
            if size <= 0:
                break
        return pl.concat(frames, rechunk=True), taken

    def remove(self, last: int) -> None:
        self._database.rows("DELETE FROM inbox WHERE number <= ?", last)

    def _take_over_table(self) -> None:
        """Schema 1 had a row for each count. If this is interrupted, the next start goes on with it."""
        database = self._database
        if not database.rows("SELECT name FROM sqlite_schema WHERE name = 'demand'"):
            return
        first = f"FROM demand WHERE rowid IN (SELECT rowid FROM demand ORDER BY rowid LIMIT {REPORT_ROWS})"
        while rows := database.rows(f"SELECT {', '.join(COUNTS)} {first} ORDER BY rowid"):
            with database.transaction():
                self.add(pl.DataFrame(rows, COUNTS, orient="row"))
                database.rows(f"DELETE {first}")
        database.rows("DROP TABLE demand")
        database.rows("VACUUM")
