"""What the logs suggest is wrong with the settings."""

from datetime import UTC, datetime

import polars as pl

from cachewright.errors import InputError, quote, some
from cachewright.formats.logs import counts as why
from cachewright.formats.logs.tally import Totals
from cachewright.formats.times import DAY, SECOND, SPREADSHEET_EPOCH
from cachewright.model import units
from cachewright.model.notices import Notices
from cachewright.settings.keys.logs import LogKeys

_MUCH = 0.1  # Of the traffic.
_POPULAR = 0.01  # Of the traffic.
_SIZES_DIFFER = 1.05  # Headers alone move a logged size a little.

URL_SIZE = pl.coalesce(pl.when(pl.col("total") > 0).then("total"), "largest", 1.0)


def traffic(size: pl.Expr = URL_SIZE) -> pl.Expr:
    return pl.col("sent") + pl.col("unmeasured") * size


def review_logs(totals: Totals, keys: LogKeys, notices: Notices, *, sizes_listed: bool) -> None:
    counts, urls = totals.counts, totals.urls
    for (level, text), (name, *others) in counts.remarks.items():
        more = f" and {units.count(len(others), 'other file')}" if others else ""
        (notices.warn if level == "warning" else notices.note)(f"{name}{more}: {text}")
    if not counts.kept:
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in counts.skipped.most_common()) or "they are empty"
        doubts = "".join(
            f" {names[0]}: {text}" for (level, text), names in counts.remarks.items() if level == "warning"
        )
        raise InputError(
            f"logs: no line is a request that a cache could serve ({reasons}). Check the files and filters.{doubts}"
        )
    for reason in (*why.FAULTS, why.NO_SITE):
        if count := counts.skipped[reason]:
            notices.warn(f"Skipped {units.count(count, 'line')}: {reason}. The first is {counts.examples[reason]}")
    if keys.exclude_clients and keys.logs and not counts.skipped[why.EXCLUDED]:
        notices.warn(
            "exclude_clients matches no request. Check its prefixes, and which field `ingest` shows as client."
        )
    if keys.logs:
        _warn_of_1970(urls["first"], keys.time_unit, notices)
    if urls["unmeasured"].sum() and urls["sent"].sum():
        notices.warn("Some requests have no byte count. Each counts as its whole URL, of size 1 if that is unknown.")
    ranged = urls.filter(pl.col("only_ranged"), pl.col("total").is_null()).select(traffic().sum()).item()
    if (share := ranged / urls.select(traffic().sum()).item()) > _MUCH and not sizes_listed:
        notices.warn(
            f"{units.percent(share, 0)} of the traffic is for URLs seen only in ranges with no total length, so their "
            "sizes are too small and the savings too high. Log Content-Range, or list the sizes in `objects`."
        )
    varying = urls.filter(
        pl.col("lowest_query") != pl.col("highest_query"),
        pl.col("largest_whole") > _SIZES_DIFFER * pl.col("smallest_whole"),
    )
    if len(varying):
        example = varying.sort("sent", descending=True, maintain_order=True)["url"][0]
        notices.warn(
            f"Queries are dropped, but responses differ in size along with the query for "
            f"{units.count(len(varying), 'URL')}, such as {quote(example)}. "
            "If a parameter picks the file, name it in `query`, or set `query` to keep."
        )


def _warn_of_1970(times: pl.Series, time_unit: str | None, notices: Notices) -> None:
    """Seconds from the start of a trace land there too, but the user can say that they are meant."""
    early = times.filter(times < 365 * DAY)
    if not len(early) or time_unit == "s":
        return
    first = int(early.to_numpy().min())
    if time_unit is None and 20_000 < first / SECOND < 80_000:
        date = datetime.fromtimestamp((first / SECOND * DAY + SPREADSHEET_EPOCH) / SECOND, UTC).date()
        fix = (
            f"If they are a spreadsheet's dates, from {date}, set --time-unit days; if they are seconds, --time-unit s"
        )
    else:
        fix = "If they count seconds from the start, set --time-unit s; otherwise give their unit, or check the field"
    notices.warn(f"Some times land in 1970. {fix}.")


def warn_of_live_items(urls: pl.DataFrame, notices: Notices) -> None:
    """`urls` also has each URL's `item`, `size` and `pin`. A URL that is its own item is judged with its folder."""
    if not urls["last"].count():
        return
    title = pl.when(pl.col("item") == pl.col("url")).then(pl.col("url").str.replace("[^/]*$", "")).otherwise("item")
    # Only of a URL first seen well over a day before the logs end can one say that it wasn't asked for a day later.
    watched = (pl.col("first") < pl.col("last").max() - 1.5 * DAY) & pl.col("pin")
    groups = (
        urls.with_columns(title=title, volume=traffic(pl.col("size")))
        .with_columns(share=pl.col("volume") / pl.col("volume").filter(watched).sum())
        .filter(watched, pl.col("title") != "")
        .group_by("title")
        .agg(
            pl.col("share", "lines").sum(),
            files=pl.len(),
            # A live channel's one manifest is asked for forever; its segments, which carry the traffic, are not.
            lasting=pl.col("share").filter(pl.col("last") - pl.col("first") >= DAY).sum(),
        )
    )
    live = groups.filter(
        pl.col("share") >= _POPULAR,
        pl.col("lasting") <= 0.02 * pl.col("share"),
        pl.col("files") >= 2,
        pl.col("lines") > pl.col("files"),
    )
    if len(live):
        notices.warn(
            f"These look live, since their URLs are never asked for again a day later: {some(live['title'].sort())}. "
            "Pinning them would save nothing tomorrow. Give them pin = no in `rules`."
        )
