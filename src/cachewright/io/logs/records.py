"""Log files → records: the requests that count, with their sites and URLs."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TypeVar

import polars as pl

from cachewright.errors import InputError, quote
from cachewright.io import csv_text, tables
from cachewright.io.logs import counts as why
from cachewright.io.logs.addresses import PrefixTable, excerpt, parse_prefix
from cachewright.io.logs.counts import LineCounts
from cachewright.io.logs.fields import check_field_names
from cachewright.io.logs.formats import FORMATS, SAMPLE_LINES, parser_for
from cachewright.io.logs.lines import LogBlock
from cachewright.io.logs.sites import SiteRule
from cachewright.io.logs.urls import UrlRule
from cachewright.io.quantities import parse_size
from cachewright.io.settings import LogKeys
from cachewright.io.text import Block, Source, open_source
from cachewright.io.times import TimeReader
from cachewright.model.arrays import NONE

Value = TypeVar("Value")
TRACE_COLUMNS = ("time", "site", "item")
TRACE_EXTRAS = ("bytes", "offset", "size", "cache_status")

# Null is "not logged". A record without `bytes` is a request for the whole URL.
RECORD = pl.Schema(
    {
        "time": pl.Int64(),
        "site": pl.String(),
        "url": pl.String(),
        "bytes": pl.Float64(),
        "offset": pl.Float64(),
        "size": pl.Float64(),
        "cache_status": pl.String(),
        "ranged": pl.Boolean(),
        "dropped": pl.String(),
    }
)


@dataclass(frozen=True, eq=False)
class LogReader:
    """All that it takes to read one file, so that a worker can be given it."""

    log_format: str | None
    log_fields: dict[str, str]
    urls: UrlRule
    sites: SiteRule
    excluded: PrefixTable | None

    @classmethod
    def of(cls, keys: LogKeys, sites: SiteRule) -> "LogReader":
        check_field_names(keys.log_fields)
        prefixes = []
        for text in keys.exclude_clients:
            try:
                prefixes.append(parse_prefix(text))
            except ValueError as error:
                raise InputError(f"exclude_clients: {quote(text)} {error}.") from None
        excluded = PrefixTable(prefixes, [0] * len(prefixes)) if prefixes else None
        return cls(keys.log_format, keys.log_fields, UrlRule(keys.query, keys.strip), sites, excluded)

    def records(self, path: Path, counts: LineCounts) -> Iterator[pl.DataFrame]:
        """A file's records, a block at a time. What became of its lines is added to `counts`."""
        own = LineCounts()
        with open_source(path) as file:
            for rows in self._requests(file, own):
                yield self._located(path, file.name, rows, own)
        if own.lines and own.unreadable == own.lines:
            fix = "Check log_format against it" if self.log_format else "Set log_format, or leave the file out"
            raise InputError(f"No line of this file can be read: {next(iter(own.examples.values()))}. {fix}.")
        counts.add(own)

    def _requests(self, file: Source, counts: LineCounts) -> Iterator[pl.DataFrame]:
        if file.is_parquet:
            yield from self._from_trace(tables.file_tables(file, TRACE_COLUMNS, TRACE_EXTRAS), counts)
            return
        rest = file.blocks()
        first = next(rest, Block(b"", 1))
        blocks, sample = chain([first], rest), first.head(SAMPLE_LINES)
        if header := csv_text.find_header(sample[: csv_text.HEADER_WITHIN], TRACE_COLUMNS):
            yield from self._from_trace(
                tables.csv_tables(file.name, blocks, header, TRACE_COLUMNS + TRACE_EXTRAS), counts
            )
        elif parser := parser_for(file.name, sample, self.log_format, self.log_fields):
            times = TimeReader()
            parsed = (LogBlock(file.name, block, parser.parse(block), times) for block in blocks if block.line_count)
            for log in _ahead(parsed):
                rows = log.requests()
                counts.add(log.counts)
                yield rows.with_columns(self.urls.from_log(rows))
        elif texts := [(number, line) for number, line in enumerate(sample, 1) if line.strip() and line[0] != "#"]:
            if any(len(set(head.names) & set(TRACE_COLUMNS)) > 1 for head in csv_text.candidate_headers(sample[:5])):
                tables.refuse_header(file.name, sample[:5], TRACE_COLUMNS)
            raise InputError(
                f"{file.name}, line {texts[0][0]}: {excerpt(texts[0][1])} is in no known log format "
                f"({'; '.join(FORMATS)}; or a trace of time,site,item). "
                "Set log_format to your nginx format string, or leave the file out."
            )

    def _from_trace(self, parts: Iterable[tables.Table], counts: LineCounts) -> Iterator[pl.DataFrame]:
        times = TimeReader()
        for table in parts:
            rows = pl.DataFrame(
                {
                    "line": table.rows["line"],
                    "time": table.times("time", times),
                    "site": table.text("site"),
                    "url": self.urls.from_trace(table.text("item")),
                    **{key: table.numbers(key, parse_size, blank=True) for key in TRACE_EXTRAS[:3] if key in table},
                    "cache_status": table.text("cache_status", blank=True),
                },
                nan_to_null=True,
            )
            if "offset" in table:
                rows = rows.with_columns(ranged=pl.col("offset").is_not_null())
            yield _skip(rows, pl.col("bytes") == 0, why.NO_BYTES, table.name, counts) if "bytes" in table else rows

    def _located(self, path: Path, name: str, rows: pl.DataFrame, counts: LineCounts) -> pl.DataFrame:
        if self.excluded is not None and "client" in rows.columns and len(rows):
            rows = _skip(rows, pl.lit(self.excluded.look_up(rows["client"]) != NONE), why.EXCLUDED, name, counts)
        if len(rows):
            rows = rows.with_columns(site=self.sites.assign(path, rows))
            rows = _skip(rows, pl.col("site").is_null(), why.NO_SITE, name, counts)
        counts.kept += len(rows)
        missing = {key: pl.lit(None, dtype) for key, dtype in RECORD.items() if key not in rows.columns}
        return rows.with_columns(**missing).select(RECORD.names())


def _ahead(values: Iterator[Value]) -> Iterator[Value]:
    """Make each next value on another thread while the caller works on this one."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, values, None)
        while (value := coming.result()) is not None:
            coming = thread.submit(next, values, None)
            yield value


def _skip(rows: pl.DataFrame, test: pl.Expr, reason: str, name: str, counts: LineCounts) -> pl.DataFrame:
    failed = rows.select(test.fill_null(False)).to_series()
    counts.skip(reason, rows["line"].filter(failed), lambda line: f"{name}, line {line}")
    return rows.filter(~failed) if failed.any() else rows
