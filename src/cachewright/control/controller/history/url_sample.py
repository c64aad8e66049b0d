"""Every request for a share of the URLs, for what must be simulated. While there is room, the share is 1."""

import numpy as np
import polars as pl

from cachewright.control.controller.history.inbox import COUNTS
from cachewright.control.controller.history.parts import Part, Parts, Periods
from cachewright.formats.database import Database
from cachewright.model.arrays import Floats
from cachewright.model.sampling import positions, url_hashes

_LEAST_PERIODS = 14  # A week of savings, and a week to warm the caches. Older ones go before any URL does.
_AFTER_THINNING = 0.75  # Of the room, so that it is seldom needed.


class UrlSample:
    def __init__(self, database: Database, periods: Periods) -> None:
        self._database, self._periods, self._parts = database, periods, Parts(database, "sample", COUNTS)
        self.cut_at: float = database.get("sample_cut_at", 0.0)  # Earlier requests were dropped to make room.

    @property
    def share(self) -> float:
        return min((part.share for part in self._parts.index.values()), default=1.0)

    def add(self, counts: pl.DataFrame) -> None:
        """`counts` has each URL's `hash`."""
        index = self._parts.index
        for start, own in self._periods.split(counts.filter(pl.col("time") >= self.cut_at)):
            # Each period tries for more, so that the share recovers after a burst.
            share = index[start].share if start in index else min(1.0, 2 * index[max(index)].share) if index else 1.0
            chosen = own.filter(positions(own["hash"].to_numpy()) < share).drop("hash")
            self._write(start, pl.concat([self._parts.read(start), chosen]), share)

    def fit(self, room: int, since: float, now: float) -> None:
        """To `room` requests, none of them in a period that starts before `since`."""
        self._parts.drop_before(since)
        for start in sorted(self._parts.index):
            if self._size > room and self._periods.age(start, now) > _LEAST_PERIODS:
                self.cut_at = start + self._periods.length
                self._parts.drop_before(self.cut_at)
        if self._size > room:
            self._thin(_AFTER_THINNING * room)

    def counts(self) -> pl.DataFrame:
        counts = self._parts.read_from(-np.inf)
        return counts if self.share == 1 else counts.filter(_positions(counts) < self.share)

    def save(self) -> None:
        self._parts.save()
        self._database.put("sample_cut_at", self.cut_at)

    @property
    def _size(self) -> int:
        return sum(part.size for part in self._parts.index.values())

    def _thin(self, room: float) -> None:
        counts = self._parts.read_from(-np.inf)
        position = _positions(counts)
        order = np.argsort(position)
        fitting = np.searchsorted(np.cumsum(counts["requests"].to_numpy()[order]), room, side="right")
        share = float(position[order[fitting]])
        for start in [start for start, part in self._parts.index.items() if part.share > share]:
            own = self._parts.read(start)
            self._write(start, own.filter(_positions(own) < share), share)

    def _write(self, start: float, counts: pl.DataFrame, share: float) -> None:
        self._parts.write(start, counts, Part(int(counts["requests"].sum()), share))


def _positions(counts: pl.DataFrame) -> Floats:
    return positions(url_hashes(counts["url"]))


def as_requests(counts: pl.DataFrame, now: float, resolution: float) -> pl.DataFrame:
    """A trace, with each count's requests spread over its minute."""
    counts = counts.sort("time", "cache", maintain_order=True)
    counts = counts.with_columns(phase=np.arange(len(counts)) * 0.6180339887 % 1, turn=pl.int_ranges("requests"))
    span = (now - pl.col("time")).clip(upper_bound=resolution)
    time = pl.col("time") + span * (pl.col("turn") + pl.col("phase")) / pl.col("requests")
    return counts.explode("turn").select(
        "site", "size", "offset", item="url", time=as_datetime(time), bytes=pl.col("bytes") / pl.col("requests")
    )


def as_datetime(seconds: pl.Expr) -> pl.Expr:
    return (seconds * 1e6).floor().cast(pl.Int64).cast(pl.Datetime("us", "UTC"))
