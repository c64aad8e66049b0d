"""Logs → one trace file."""

from pathlib import Path
from typing import Any

import polars as pl

from cachewright.errors import InputError, quote
from cachewright.io.logs.files import find_logs
from cachewright.io.logs.findings import review_logs, traffic
from cachewright.io.logs.records import TRACE_EXTRAS, LogReader
from cachewright.io.logs.sites import site_rule
from cachewright.io.logs.tally import Tally
from cachewright.io.logs.urls import UrlRule, items_by_key
from cachewright.io.outputs import check_folder, staging, write_csv
from cachewright.io.settings import Settings
from cachewright.io.text import label
from cachewright.model.notices import Notices

_ROWS_IN_MEMORY = 4_000_000


def ingest(settings: Settings, out: Path, notices: Notices) -> dict[str, Any]:
    """Write the trace, in the order of the files and their lines, and return the `input` of its summary."""
    if out.suffix.lower() not in (".parquet", ".csv") or out.is_dir():
        raise InputError(f"--out {quote(out, 300)} must be a file whose name ends in .parquet or .csv.")
    check_folder(out.parent)
    if not settings.logs:
        raise InputError("There are no logs to read. Name files, folders or globs, or - for standard input.")
    paths = find_logs(settings.logs, notices)
    if out.resolve() in {path.resolve() for path in paths}:
        raise InputError(f"--out {out} is one of the logs to read. Write the trace somewhere else.")
    network = {"nodes": 0, "links": 0}
    if settings.topology is None and settings.costs is None:
        sites = site_rule(settings.site_from, None, None, notices)
    else:
        from cachewright.io.layout import read_layout  # Loading SciPy would be a fifth of a plain run's time.

        layout = read_layout(settings, Notices() if settings.site_from != "hash" else notices)
        sites = site_rule(settings.site_from, layout.sites, layout.reaches_origin, notices)
        network = {"nodes": len(layout.nodes.names), "links": layout.link_count}
    reader, tally = LogReader.of(settings, sites), Tally(by_site=False)
    with staging(out.parent) as stage:
        trace = _Spool(stage)
        for path in paths:
            for records in reader.records(path, tally.counts):
                if records["time"].has_nulls():
                    raise InputError(
                        f"{label(path)} has no times, which a trace needs. Name them with --log-field time=NAME."
                    )
                tally.add(records)
                trace.add(records)
        totals = tally.totals()
        review_logs(totals, notices)
        trace.write(stage / out.name)
        (stage / out.name).replace(out)
    urls = totals.urls["url"]
    if settings.strip is not None and (UrlRule("keep", settings.strip).from_trace(urls) != urls).any():
        notices.warn("strip would shorten these URLs a second time. Leave it out when you read this trace.")
    items = urls if settings.key is None else items_by_key(urls, settings.key).fill_null(urls)
    volume = totals.urls.select(traffic().sum()).item()
    return network | {"sites": len(trace.sites), "items": items.n_unique()} | totals.counts.summary(volume)


class _Spool:
    """Holds the trace until its end shows which columns it needs, on disk once it is large."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: list[pl.DataFrame] = []
        self._spilled: list[pl.LazyFrame] = []
        self.sites: set[str] = set()
        self._used: set[str] = set()
        self._fractional: set[str] = set()

    def add(self, records: pl.DataFrame) -> None:
        self.sites.update(records["site"].unique())
        self._used |= {column for column in TRACE_EXTRAS if records[column].count()}
        self._fractional |= {
            column for column in self._used - {"cache_status"} if (records[column].floor() != records[column]).any()
        }
        self._held.append(records.select("time", "site", pl.col("url").alias("item"), *TRACE_EXTRAS))
        if sum(map(len, self._held)) > _ROWS_IN_MEMORY:
            part = self._folder / f"part-{len(self._spilled)}"
            pl.concat(self._held).write_parquet(part, compression="lz4")
            self._spilled.append(pl.scan_parquet(part.absolute(), glob=False))
            self._held = []

    def write(self, path: Path) -> None:
        whole = self._used - self._fractional - {"cache_status"}
        trace = pl.concat([*self._spilled, *(part.lazy() for part in self._held)]).select(
            pl.col("time").cast(pl.Datetime("us", "UTC")),
            "site",
            "item",
            *(pl.col(key).cast(pl.Int64) if key in whole else key for key in TRACE_EXTRAS if key in self._used),
        )
        if path.suffix.lower() == ".csv":
            write_csv(trace, path)
        else:
            trace.sink_parquet(path.absolute(), compression_level=1)
