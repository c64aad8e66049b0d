"""Bytes by title, site and time: what forecasts are made from when the requests are too many to keep.

A period has less room as it ages, since forecasts give it less weight. To fit, its sums first get coarser in time.
Then its smallest are sampled in proportion to their bytes, which biases no total.
"""

import numpy as np
import polars as pl

from cachewright.control.controller.history.parts import Part, Parts, Periods
from cachewright.formats.database import Database
from cachewright.model.arrays import Floats

# A title goes by its hash. The time is the mean over the bytes.
SUMS = pl.Schema({"title": pl.UInt64, "site": pl.String, "time": pl.Float64, "bytes": pl.Float64})
_STEPS = 8  # In a replan's interval: the shortest half-life that a forecast uses.


class TitleSums:
    def __init__(self, database: Database, periods: Periods, replan: float) -> None:
        self.parts, self._periods, self._replan = Parts(database, "sums", SUMS), periods, replan

    def add(self, counts: pl.DataFrame, room: int, now: float, chance: np.random.Generator) -> None:
        """`room` is the rows of the newest periods. Older ones are fitted to what is left for them."""
        news = dict(self._periods.split(counts.filter(pl.col("bytes") > 0).select(SUMS.names())))
        for start in sorted(news.keys() | self.parts.index.keys()):
            rows = max(room // max(self._periods.age(start, now), 1), 1)
            if start in news or self.parts.index[start].size > rows:
                sums = pl.concat([self.parts.read(start), news.pop(start, SUMS.to_frame())])
                sums = self._summed(sums, self._replan / _STEPS)
                sums = self._summed(sums, self._replan) if len(sums) > rows else sums
                sums = _sampled(sums, rows, chance) if len(sums) > rows else sums
                self.parts.write(start, sums, Part(len(sums)))

    def _summed(self, sums: pl.DataFrame, step: float) -> pl.DataFrame:
        when, sent = ((pl.col("time") - self._periods.anchor) // step).alias("step"), pl.col("bytes")
        weighted = sums.with_columns(when, weighted=pl.col("time") * sent)
        summed = weighted.group_by("title", "site", "step", maintain_order=True).agg(pl.col("bytes", "weighted").sum())
        return summed.with_columns(time=(pl.col("weighted") / sent).round()).select(SUMS.names())


def _sampled(sums: pl.DataFrame, rows: int, chance: np.random.Generator) -> pl.DataFrame:
    """Systematically, in the order of the titles, so that no title's total moves by as much as the threshold."""
    sums = sums.sort("title", maintain_order=True)
    sent = sums["bytes"].to_numpy()
    threshold, offset = _threshold(sent, rows), chance.random()
    drawn = np.diff(np.floor(offset + np.cumsum(np.where(sent < threshold, sent / threshold, 0))), prepend=0) > 0
    return sums.filter(drawn | (sent >= threshold)).with_columns(pl.col("bytes").clip(lower_bound=threshold))


def _threshold(sent: Floats, rows: int) -> float:
    """Such that the chances min(1, sent ÷ threshold) add up to `rows`."""
    rising = np.sort(sent)
    # If the n largest are kept for certain, the rest share the rows that are left.
    largest, thresholds = rising[::-1][:rows], np.cumsum(rising)[::-1][:rows] / (rows - np.arange(rows))
    return float(thresholds[np.argmax(largest <= thresholds)])
