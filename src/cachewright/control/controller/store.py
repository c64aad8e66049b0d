"""The controller's state."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cachewright.control.controller.generation import Generation, Release
from cachewright.control.database import Database
from cachewright.control.protocol import Report, Status
from cachewright.model.clock import DAY

_MIGRATIONS = [
    """CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE demand (time REAL NOT NULL, cache TEXT NOT NULL, url TEXT NOT NULL, requests INTEGER NOT NULL,
        bytes REAL NOT NULL, size REAL, offset REAL, hits INTEGER NOT NULL);
    CREATE INDEX demand_by_time ON demand (time);
    CREATE TABLE streams (cache TEXT, stream TEXT, number INTEGER NOT NULL, PRIMARY KEY (cache, stream));
    CREATE TABLE caches (name TEXT PRIMARY KEY, status TEXT NOT NULL DEFAULT '{}', held TEXT NOT NULL DEFAULT '[]',
        drained INTEGER NOT NULL DEFAULT 0, requests INTEGER NOT NULL DEFAULT 0, hits INTEGER NOT NULL DEFAULT 0);
    CREATE TABLE generations (number INTEGER PRIMARY KEY AUTOINCREMENT, made REAL NOT NULL, applied REAL,
        follows INTEGER NOT NULL, reason TEXT NOT NULL, content TEXT NOT NULL);
    CREATE TABLE releases (time REAL NOT NULL, content TEXT NOT NULL);
    CREATE TABLE purges (number INTEGER PRIMARY KEY AUTOINCREMENT, titles TEXT NOT NULL)"""
]
GENERATIONS_KEPT = 50


class Store(Database):
    def __init__(self, folder: Path, caches: Sequence[str]) -> None:
        super().__init__(folder / "controller.sqlite", _MIGRATIONS)
        self.insert("INSERT OR IGNORE INTO caches (name) VALUES (?)", [(name,) for name in caches])

    def add_report(self, cache: str, report: Report) -> None:
        with self.transaction():
            last = self.rows("SELECT number FROM streams WHERE cache = ? AND stream = ?", cache, report.stream)
            if last and last[0][0] >= report.number:
                return
            self.rows("INSERT OR REPLACE INTO streams VALUES (?, ?, ?)", cache, report.stream, report.number)
            rows = [(c.time, cache, c.url, c.requests, c.bytes, c.size, c.offset, c.hits) for c in report.counts]
            self.insert("INSERT INTO demand VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
            sums = sum(count.requests for count in report.counts), sum(count.hits for count in report.counts)
            self.rows("UPDATE caches SET requests = requests + ?, hits = hits + ? WHERE name = ?", *sums, cache)

    def history(self, since: float, now: float, caches: Sequence[str], resolution: float) -> pl.DataFrame:
        """As a trace, with each count's requests spread over its minute. What is older than `since` is forgotten."""
        self.rows("DELETE FROM demand WHERE time < ?", since)
        self.rows("DELETE FROM releases WHERE time < ?", since)
        schema = {"time": pl.Float64, "site": pl.String, "item": pl.String, "requests": pl.Int64} | dict.fromkeys(
            ("bytes", "size", "offset"), pl.Float64
        )
        rows = self.rows(
            "SELECT time, cache, url, requests, bytes, size, offset FROM demand "
            "WHERE time < ? ORDER BY time, cache, rowid",
            now,
        )
        counts = pl.DataFrame(rows, schema, orient="row").filter(
            pl.col("site").is_in(list(caches)), pl.col("item") != ""
        )
        counts = counts.with_columns(phase=np.arange(len(counts)) * 0.6180339887 % 1, turn=pl.int_ranges("requests"))
        span = (now - pl.col("time")).clip(upper_bound=resolution)
        time = pl.col("time") + span * (pl.col("turn") + pl.col("phase")) / pl.col("requests")
        micros = (time * 1e6).floor().cast(pl.Int64).cast(pl.Datetime("us", "UTC"))
        return counts.explode("turn").select(
            "site", "item", "size", "offset", time=micros, bytes=pl.col("bytes") / pl.col("requests")
        )

    def recent(self, now: float) -> dict[str, tuple[int, int]]:
        """Each cache's requests and hits in the last day."""
        rows = self.rows("SELECT cache, sum(requests), sum(hits) FROM demand WHERE time >= ? GROUP BY cache", now - DAY)
        return {cache: (requests, hits) for cache, requests, hits in rows}

    def caches(self) -> dict[str, dict[str, Any]]:
        rows = self.rows("SELECT name, status, held, drained FROM caches")
        return {
            name: {"status": Status.model_validate_json(status), "held": json.loads(held), "drained": bool(drained)}
            for name, status, held, drained in rows
        }

    def set_status(self, cache: str, status: Status) -> None:
        held = None if status.held is None else json.dumps(status.held)
        self.rows(
            "UPDATE caches SET status = ?, held = coalesce(?, held) WHERE name = ?",
            status.model_dump_json(exclude={"held"}),
            held,
            cache,
        )

    def add_generation(self, generation: Generation, now: float, follows: int, reason: str) -> int:
        values = now, follows, reason, generation.model_dump_json()
        number: int = self.rows(
            "INSERT INTO generations (made, follows, reason, content) VALUES (?, ?, ?, ?) RETURNING number", *values
        )[0][0]
        for kind in ("IS NULL", "IS NOT NULL"):  # So that previews can't push out what was applied.
            kept = f"SELECT number FROM generations WHERE applied {kind} ORDER BY number DESC LIMIT {GENERATIONS_KEPT}"
            self.rows(f"DELETE FROM generations WHERE applied {kind} AND number NOT IN ({kept})")
        return number

    def generation(self, number: int) -> Generation | None:
        found = self.rows("SELECT content FROM generations WHERE number = ?", number)
        return Generation.model_validate_json(found[0][0]) if found else None

    def generations(self) -> list[dict[str, Any]]:
        columns = ("number", "made", "applied", "follows", "reason")
        return [
            dict(zip(columns, row, strict=True))
            for row in self.rows(f"SELECT {', '.join(columns)} FROM generations ORDER BY number DESC")
        ]

    def releases(self) -> list[Release]:
        return [
            Release.model_validate_json(content)
            for (content,) in self.rows("SELECT content FROM releases ORDER BY rowid")
        ]

    def purges(self, after: int) -> dict[int, list[str]]:
        return {
            number: json.loads(titles) for number, titles in self.rows("SELECT * FROM purges WHERE number > ?", after)
        }
