"""Logs → one trace file."""

from pathlib import Path
from typing import Any

import polars as pl

from cachewright.errors import InputError, quote
from cachewright.formats.logs.counts import Reading
from cachewright.formats.logs.files import find_logs
from cachewright.formats.logs.opening import TRACE_EXTRAS
from cachewright.formats.logs.sites import site_rule
from cachewright.formats.logs.tally import Tally
from cachewright.formats.logs.timed import OnRead
from cachewright.formats.logs.urls import items_by_key
from cachewright.formats.outputs import check_folder, staging, write_csv
from cachewright.model.notices import Notices
from cachewright.scenario.hosts import Hosts
from cachewright.scenario.log_warnings import review_logs, traffic
from cachewright.scenario.logs import log_reader
from cachewright.scenario.sampling import sample_of, sample_read, sampled_records
from cachewright.settings.model import Settings

_ROWS_IN_MEMORY = 4_000_000


def ingest(settings: Settings, out: Path, notices: Notices, on_read: OnRead | None = None) -> dict[str, Any]:
    """Write the trace, in the order of the files and their lines, and return the `input` of its summary."""
    if out.suffix.lower() not in (".parquet", ".csv") or out.is_dir():
        raise InputError(f"--out {quote(out, 300)} must be a file whose name ends in .parquet or .csv.")
    if sample := sample_of(settings.sample, settings.seed):
        _require_parquet(out)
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
        from cachewright.scenario.network import read_footprint  # Loading SciPy would be a fifth of a plain run's time.

        footprint = read_footprint(settings, Notices() if settings.site_from != "hash" else notices)
        sites = footprint.site_rule(settings.site_from, notices)
        network = {"nodes": len(footprint.nodes.names), "links": footprint.link_count}
    reader, tally = log_reader(settings, sites), Tally(by_site=False)
    with staging(out.parent) as stage:
        trace = _Spool(stage)
        for records in sampled_records(reader, paths, tally, sample, settings.scheduler, on_read):
            trace.add(records)
        totals = tally.totals()
        review_logs(totals, settings, notices, sizes_listed=settings.objects is not None or settings.items is not None)
        if thinned := sample_read(totals, settings.sample, settings.seed):
            _require_parquet(out)
        trace.write(stage / out.name, thinned.metadata() if thinned else None)
        (stage / out.name).replace(out)
    urls = totals.urls["url"]
    hosts = Hosts(settings)
    if (hosts.url_rule().from_trace(urls) != urls).any():
        notices.warn("strip would shorten these URLs a second time. Leave it out when you read this trace.")
    items = items_by_key(urls, hosts.keys).fill_null(urls)
    volume = totals.urls.select(traffic().sum()).item()
    found = {"sites": len(totals.sites), "items": items.n_unique()} | totals.counts.summary(volume)
    found |= {"sample": thinned.share, "sampled": trace.count} if thinned else {}
    return network | found | {"formats": [_described(reading) for reading in totals.counts.readings.values()]}


def _require_parquet(out: Path) -> None:
    if out.suffix.lower() != ".parquet":
        raise InputError(f"--out {quote(out, 300)} must end in .parquet, since CSV can't hold a sample's totals.")


def _described(reading: Reading) -> dict[str, object]:
    fields = {field: taken._asdict() for field, taken in reading.fields.items()}
    return {"format": reading.format, "example": reading.place, "fields": fields}


class _Spool:
    """Holds the trace until its end shows which columns it needs, on disk once it is large."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.count = folder, 0
        self._held: list[pl.DataFrame] = []
        self._spilled: list[pl.LazyFrame] = []
        self._used: set[str] = set()
        self._fractional: set[str] = set()

    def add(self, records: pl.DataFrame) -> None:
        self.count += len(records)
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

    def write(self, path: Path, metadata: dict[str, str] | None) -> None:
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
            trace.sink_parquet(path.absolute(), compression_level=1, metadata=metadata)
