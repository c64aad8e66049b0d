"""Records summed by URL and by (site, URL). Memory follows the distinct pairs, not the lines."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from cachewright.io.logs.counts import LineCounts
from cachewright.io.logs.records import RECORD, LogReader
from cachewright.model.arrays import Ints

_COMPACT_AT = 1_000_000  # Rows.

_WHOLE_RESPONSE = pl.when(~pl.col("ranged")).then(pl.coalesce("size", "bytes"))
_QUERY = pl.col("dropped").fill_null("").hash()
_VOLUME = {
    "sent": (pl.col("bytes"), "sum"),
    "unmeasured": (pl.col("bytes").is_null().cast(pl.Float64), "sum"),  # Requests that moved the whole URL.
}
# Column → what to take from each record, and how those combine. They combine the same way again across blocks.
_BY_URL = _VOLUME | {
    "lines": (pl.lit(1.0), "sum"),
    "total": (pl.col("size"), "max"),
    "largest": (pl.col("bytes"), "max"),
    "first": (pl.col("time"), "min"),
    "last": (pl.col("time"), "max"),
    "only_ranged": (pl.col("ranged").fill_null(False), "min"),
    "smallest_whole": (_WHOLE_RESPONSE, "min"),
    "largest_whole": (_WHOLE_RESPONSE, "max"),
    "lowest_query": (_QUERY, "min"),
    "highest_query": (_QUERY, "max"),
}


@dataclass(frozen=True, eq=False)
class Totals:
    urls: pl.DataFrame  # `url` and the columns above, sorted by URL.
    pairs: pl.DataFrame  # `site`, `row` of `urls`, `sent` and `unmeasured`.
    counts: LineCounts


class _Sums:
    """A group-by that is fed in parts."""

    def __init__(self, keys: list[str], columns: dict[str, tuple[pl.Expr, str]]) -> None:
        self._keys, self._columns = keys, columns
        self._parts: list[pl.DataFrame] = []

    def add_records(self, records: pl.DataFrame) -> None:
        values = {name: value for name, (value, _) in self._columns.items()}
        self.add_sums(self._combine(records.lazy().select(*self._keys, **values)))

    def add_sums(self, sums: pl.DataFrame) -> None:
        self._parts.append(sums)
        # Waiting until the new rows outnumber the old keeps the total work in proportion to the input.
        if sum(map(len, self._parts[1:])) > max(_COMPACT_AT, len(self._parts[0])):
            self.result()

    def result(self) -> pl.DataFrame:
        if len(self._parts) > 1:
            self._parts = [self._combine(pl.concat(self._parts).lazy())]
        return self._parts[0]

    def _combine(self, rows: pl.LazyFrame) -> pl.DataFrame:
        sums = [getattr(pl.col(name), how)() for name, (_, how) in self._columns.items()]
        return rows.group_by(self._keys).agg(sums).collect(engine="in-memory")


class Tally:
    def __init__(self, *, by_site: bool = True) -> None:
        """Without `by_site`, the pairs are left empty."""
        self._by_site = by_site
        self.counts = LineCounts()
        self._names = pl.Categorical(pl.Categories.random())  # Each name is kept once, and stands as a number.
        self._urls, self._pairs = _Sums(["url"], _BY_URL), _Sums(["site", "url"], _VOLUME)
        self.add(RECORD.to_frame())

    def add(self, records: pl.DataFrame) -> pl.DataFrame:
        """Returns the records with their sites and URLs as categories."""
        records = records.with_columns(pl.col("url").cast(self._names))
        self._urls.add_records(records)
        if self._by_site or not len(records):
            records = records.with_columns(pl.col("site").cast(self._names))
            self._pairs.add_records(records)
        return records

    def codes(self, urls: pl.Series) -> Ints:
        """The numbers that stand for these URLs in what `add` returned."""
        return urls.cast(self._names).to_physical().cast(pl.Int64).to_numpy()

    def add_totals(self, totals: Totals) -> None:
        self.counts.add(totals.counts)
        urls = totals.urls.with_columns(pl.col("url").cast(self._names))
        self._urls.add_sums(urls)
        site = pl.col("site").cast(pl.String).cast(self._names)
        self._pairs.add_sums(totals.pairs.select(site, urls["url"].gather(totals.pairs["row"]), *_VOLUME))

    def totals(self) -> Totals:
        urls = self._urls.result().sort("url")
        row = (
            pl.col("url")
            .to_physical()
            .replace_strict(urls["url"].to_physical(), pl.int_range(len(urls), eager=True), return_dtype=pl.Int64)
        )
        pairs = self._pairs.result()
        sites = pl.Enum(pairs["site"].unique().cast(pl.String).sort())
        pairs = pairs.select(pl.col("site").cast(sites), *_VOLUME, row=row).sort("row", "site")
        return Totals(urls.with_columns(pl.col("url").cast(pl.String)), pairs, self.counts)


def tally_files(reader: LogReader, paths: list[Path]) -> Totals:
    tally = Tally()
    for path in paths:
        for records in reader.records(path, tally.counts):
            tally.add(records)
    return tally.totals()
