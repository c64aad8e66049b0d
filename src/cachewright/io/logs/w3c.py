"""The W3C extended format of CloudFront and IIS. A `#Fields:` line names the columns, and may change them midway."""

from collections.abc import Mapping, Sequence

import polars as pl

from cachewright.io.logs.fields import Parser, choose_fields
from cachewright.io.text import Block

_DIRECTIVE = "#Fields:"
USUAL = {
    "date": ["date"],
    "time": ["time", "timestamp"],
    "client": ["c-ip"],
    "site": ["x-edge-location"],
    "method": ["cs-method"],
    # CloudFront's cs(Host) is the distribution; x-host-header is what the viewer asked for.
    "host": ["x-host-header", "cs-host", "cs(Host)"],
    "url": ["cs-uri-stem", "cs-uri"],
    "query": ["cs-uri-query"],
    "status": ["sc-status"],
    "bytes": ["sc-bytes", "bytes"],
    "content_length": ["sc-content-len", "sc(Content-Length)"],
    "content_range": ["sc(Content-Range)"],
    "range": ["cs(Range)"],
    "offset": ["sc-range-start"],
    "cache_status": ["x-edge-result-type"],
    "agent": ["cs(User-Agent)"],
}


def detect(name: str, lines: Sequence[str], mapped: Mapping[str, str]) -> Parser | None:
    return _W3C(name, mapped) if any(line.startswith(_DIRECTIVE) for line in lines) else None


class _W3C:
    def __init__(self, name: str, mapped: Mapping[str, str]) -> None:
        self._name, self._mapped = name, mapped
        self._columns: list[str] = []

    def parse(self, block: Block) -> pl.DataFrame:
        lines = pl.DataFrame({"line": block.numbers(), "text": block.lines})
        parts, start = [], 0
        for row in block.lines.str.strip_prefix("\ufeff").str.starts_with(_DIRECTIVE).arg_true():
            if (columns := block.lines[row].partition(":")[2].split()) != self._columns:
                parts.append(self._read(lines[start:row]))
                self._columns, start = columns, row
        parts.append(self._read(lines[start:]))
        # Where a field exists only under some of the headers, it must not filter the lines under the others.
        fillers = {"method": "GET", "status": "200"}
        fields = {field for part in parts for field in part.columns}
        parts = [
            part.with_columns(
                **{key: pl.lit(text) for key, text in fillers.items() if key in fields - set(part.columns)}
            )
            for part in parts
        ]
        return pl.concat(parts, how="diagonal")

    def _read(self, lines: pl.DataFrame) -> pl.DataFrame:
        if not self._columns:
            return lines.select("line", readable=pl.lit(False))
        chosen = choose_fields(self._name, self._columns, USUAL, self._mapped)
        text = pl.col("text")
        words = lines.select(
            "line",
            comment=text.str.starts_with("#"),
            words=pl.when(text.str.contains("\t", literal=True))
            .then(text.str.split("\t"))
            .otherwise(text.str.extract_all(r'"(?:[^"]|"")*"\B|[^ ]+')),
        )
        rows = words.select(
            "line",
            readable=~pl.col("comment") & (pl.col("words").list.len() >= len(self._columns)),
            **{
                field: pl.col("words").list.get(self._columns.index(name), null_on_oob=True).str.strip_chars('"')
                for field, name in chosen.items()
            },
        )
        if "date" in chosen and "time" not in self._mapped:
            clock = " " + pl.col("time") if chosen.get("time", "").lower() == "time" else pl.lit("")
            rows = rows.with_columns(time=pl.col("date") + clock)
        return rows.drop("date", strict=False)
