"""The titles' files: a row for each URL that has been asked for, as far as there is room."""

import polars as pl

from cachewright.formats.logs.urls import items_by_key
from cachewright.model.naming import TitleKeys
from cachewright.model.sampling import url_hashes

# `size` is the logged total length, if there was one; `largest` is the largest response.
FILES = pl.Schema(
    {"hash": pl.UInt64, "url": pl.String, "title": pl.UInt64, "requests": pl.Int64}
    | dict.fromkeys(("bytes", "size", "largest", "last"), pl.Float64)
)
_AFTER_FORGETTING = 0.9  # Of the room, so that it is seldom needed.


def titles_of(urls: pl.Series, keys: TitleKeys) -> pl.Series:
    return urls if not keys or not len(urls) else items_by_key(urls, keys).fill_null(urls)


def titled(files: pl.DataFrame, keys: TitleKeys) -> pl.DataFrame:
    return files.with_columns(title=url_hashes(titles_of(files["url"], keys)))


def with_counts(files: pl.DataFrame, counts: pl.DataFrame, keys: TitleKeys) -> pl.DataFrame:
    """`counts` has each URL's `hash`."""
    asked = counts.with_columns(title=None, largest=pl.col("bytes") / pl.col("requests"), last="time")
    rows = pl.concat([files, asked.select(FILES.names()).cast(FILES)])
    merged = rows.group_by("hash", maintain_order=True).agg(
        pl.col("url", "title").first(), pl.col("requests", "bytes").sum(), pl.col("size", "largest", "last").max()
    )
    return pl.concat([merged.head(len(files)), titled(merged.slice(len(files)), keys)])


def most_wanted(files: pl.DataFrame, sums: pl.DataFrame, room: int) -> pl.DataFrame:
    """Those asked for only once get at most half the room. Then whole titles go, the least in `sums` first."""
    once, kept = pl.col("requests") == 1, int(_AFTER_FORGETTING * room)
    files = files.sort("last", descending=True, maintain_order=True).filter(~once | (once.cum_sum() <= kept // 2))
    traffic = sums.group_by("title").agg(traffic=pl.col("bytes").sum())
    ranked = files.join(traffic, "title", "left", maintain_order="left").sort(
        "traffic", "title", descending=True, nulls_last=True, maintain_order=True
    )
    return ranked.head(kept).drop("traffic")
