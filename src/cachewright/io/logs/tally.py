"""Records summed by URL and by (site, URL). Memory follows the distinct pairs, not the lines."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from cachewright.io.logs.counts import LineCounts
from cachewright.io.logs.records import RECORD, LogReader
from cachewright.model.arrays import Ints

_COMPACT_AT = 1_000_000  # Rows.

_WHOLE_RESPONSE = pl.when(~pl.col("ranged")).then(pl.coalesce("size", "bytes"))
_QUERY = pl.col("dropped").fill_null("").hash() // 2048  # What a float holds exactly.
_VOLUME = {
    "sent": pl.col("bytes").fill_null(0),
    "unmeasured": pl.col("bytes").is_null().cast(pl.Float64),  # Requests that moved the whole URL.
}
# Column → what to take from each record, and how those combine. They combine the same way again across files.
_BY_URL: dict[str, tuple[pl.Expr, np.ufunc]] = {name: (value, np.add) for name, value in _VOLUME.items()} | {
    "lines": (pl.lit(1.0), np.add),
    "total": (pl.col("size"), np.fmax),
    "largest": (pl.col("bytes"), np.fmax),
    "first": (pl.col("time"), np.fmin),
    "last": (pl.col("time"), np.fmax),
    "only_ranged": (pl.col("ranged").fill_null(False), np.fmin),
    "smallest_whole": (_WHOLE_RESPONSE, np.fmin),
    "largest_whole": (_WHOLE_RESPONSE, np.fmax),
    "lowest_query": (_QUERY, np.fmin),
    "highest_query": (_QUERY, np.fmax),
}


@dataclass(frozen=True, eq=False)
class Totals:
    urls: pl.DataFrame  # `url` and the columns above, sorted by URL.
    pairs: pl.DataFrame  # `site`, `row` of `urls`, `sent` and `unmeasured`.
    counts: LineCounts


class _ByUrl:
    """Arrays by each URL's number, which is several times as quick as a group-by."""

    def __init__(self) -> None:
        self._columns = {name: np.zeros(0) for name in _BY_URL}

    def add(self, url: pl.Series, values: pl.DataFrame) -> None:
        code = _numbers(url)
        needed = code.max(initial=-1) + 1
        for name, (_, combine) in _BY_URL.items():
            column = self._columns[name]
            if needed > len(column):
                more = np.full(needed + needed // 4 - len(column), 0.0 if combine is np.add else np.nan)
                column = self._columns[name] = np.concatenate([column, more])
            if values[name].count():
                combine.at(column, code, values[name].cast(pl.Float64).to_numpy())

    def result(self, names: pl.Series) -> pl.DataFrame:
        """With `url`, sorted by it, and its `code`."""
        code = np.flatnonzero(self._columns["lines"])
        code = code[names.gather(code).arg_sort().to_numpy()]
        columns = {name: column[code] for name, column in self._columns.items()}
        urls = pl.DataFrame({"code": code, "url": names.gather(code), **columns}, nan_to_null=True)
        return urls.cast({"first": pl.Int64, "last": pl.Int64, "only_ranged": pl.Boolean})


class _ByPair:
    """A group-by that is fed in parts."""

    def __init__(self) -> None:
        self._parts: list[pl.DataFrame] = []

    def add(self, volumes: pl.DataFrame) -> None:
        self._parts.append(self._summed(volumes))
        # Waiting until the new rows outnumber the old keeps the total work in proportion to the input.
        if sum(map(len, self._parts[1:])) > max(_COMPACT_AT, len(self._parts[0])):
            self.result()

    def result(self) -> pl.DataFrame:
        if len(self._parts) > 1:
            self._parts = [self._summed(pl.concat(self._parts))]
        return self._parts[0]

    def _summed(self, volumes: pl.DataFrame) -> pl.DataFrame:
        return volumes.lazy().group_by("site", "url").agg(pl.col(*_VOLUME).sum()).collect(engine="in-memory")


class Tally:
    def __init__(self, *, by_site: bool = True) -> None:
        """Without `by_site`, the pairs are left empty."""
        self._by_site = by_site
        self.counts = LineCounts()
        self._names = pl.Categorical(pl.Categories.random())  # Each name is kept once, and stands as a number.
        self._urls, self._pairs = _ByUrl(), _ByPair()
        self.codes: Ints = np.zeros(0, dtype=np.int64)  # The numbers of the URLs of the last `totals`.
        self.add(RECORD.to_frame())

    def add(self, records: pl.DataFrame) -> pl.DataFrame:
        """Returns the records with their sites and URLs as categories."""
        records = records.with_columns(pl.col("url").cast(self._names))
        self._urls.add(records["url"], records.select(**{name: value for name, (value, _) in _BY_URL.items()}))
        if self._by_site or not len(records):
            records = records.with_columns(pl.col("site").cast(self._names))
            self._pairs.add(records.select("site", "url", **_VOLUME))
        return records

    def add_totals(self, totals: Totals) -> None:
        self.counts.add(totals.counts)
        url = totals.urls["url"].cast(self._names)
        self._urls.add(url, totals.urls)
        site = pl.col("site").cast(pl.String).cast(self._names)
        self._pairs.add(totals.pairs.select(site, url.gather(totals.pairs["row"]), *_VOLUME))

    def totals(self) -> Totals:
        names = self._names.categories.to_series()
        urls, pairs = self._urls.result(names), self._pairs.result()
        self.codes, row = urls["code"].to_numpy(), np.zeros(len(names), dtype=np.int64)
        row[self.codes] = np.arange(len(urls))
        sites = pl.Enum(pairs["site"].unique().cast(pl.String).sort())
        pairs = pairs.select(pl.col("site").cast(sites), *_VOLUME, row=row[_numbers(pairs["url"])])
        return Totals(urls.drop("code"), pairs.sort("row", "site"), self.counts)


def _numbers(names: pl.Series) -> Ints:
    return names.to_physical().to_numpy().astype(np.int64)


def tally_files(reader: LogReader, paths: list[Path]) -> Totals:
    tally = Tally()
    for path in paths:
        for records in reader.records(path, tally.counts):
            tally.add(records)
    return tally.totals()
