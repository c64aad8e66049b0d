"""Frames in the database, one for each period, as Parquet."""

import io
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from cachewright.formats.database import Database


def packed(frame: pl.DataFrame) -> bytes:
    frame.write_parquet(content := io.BytesIO(), compression_level=1, statistics=False)
    return content.getvalue()


class Periods(NamedTuple):
    anchor: float  # When one of them starts.
    length: float

    def split(self, frame: pl.DataFrame) -> Iterator[tuple[float, pl.DataFrame]]:
        """By `time`, the earliest first, each with its start."""
        number = (pl.col("time") - self.anchor) // self.length
        parts = frame.with_columns(number=number).partition_by("number", as_dict=True, include_key=False)
        for key in sorted(parts):
            yield self.anchor + key[0] * self.length, parts[key]

    def start_of(self, time: float) -> float:
        return self.anchor + (time - self.anchor) // self.length * self.length

    def age(self, start: float, now: float) -> int:
        """0 for the one that is under way."""
        return int((now - start) // self.length)


class Part(NamedTuple):
    size: int  # In what its kind's room is counted in.
    share: float = 1.0  # Of the URLs.


class Parts:
    """Those of one kind. Changes wait for `save`, so that the database is locked only while they are written."""

    def __init__(self, database: Database, kind: str, schema: pl.Schema) -> None:
        self._database, self._kind, self._schema = database, kind, schema
        rows = database.rows("SELECT start, size, share FROM parts WHERE kind = ?", kind)
        self.index = {start: Part(size, share) for start, size, share in rows}
        self._unsaved: dict[float, bytes | None] = {}

    def read(self, start: float) -> pl.DataFrame:
        if start not in self.index:
            return self._schema.to_frame()
        statement = "SELECT content FROM parts WHERE kind = ? AND start = ?"
        return pl.read_parquet(self._unsaved.get(start) or self._database.rows(statement, self._kind, start)[0][0])

    def read_from(self, since: float) -> pl.DataFrame:
        """Those that start then or later."""
        starts = sorted(start for start in self.index if start >= since)
        return pl.concat([self._schema.to_frame(), *map(self.read, starts)])

    def write(self, start: float, frame: pl.DataFrame, part: Part) -> None:
        self.index[start], self._unsaved[start] = part, packed(frame.select(self._schema.names()))

    def drop_before(self, since: float) -> None:
        for start in [start for start in self.index if start < since]:
            del self.index[start]
            self._unsaved[start] = None

    def save(self) -> None:
        for start, content in self._unsaved.items():
            self._database.rows("DELETE FROM parts WHERE kind = ? AND start = ?", self._kind, start)
            if content is not None:
                values = self._kind, start, *self.index[start], content
                self._database.rows("INSERT INTO parts VALUES (?, ?, ?, ?, ?)", *values)
        self._unsaved = {}
