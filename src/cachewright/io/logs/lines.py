"""Which lines of a log are demand, and what their fields mean."""

import polars as pl

from cachewright.errors import InputError
from cachewright.io.logs import counts as why
from cachewright.io.logs.addresses import excerpt
from cachewright.io.logs.counts import LineCounts
from cachewright.io.text import Block
from cachewright.io.times import AmbiguousDateError, TimeReader

OWN_AGENT = "cachewright"  # How the User-Agent of a fill or a peer fetch starts.


class LogBlock:
    """The fields of a block of log lines, on their way from text to requests."""

    def __init__(self, name: str, block: Block, fields: pl.DataFrame, counts: LineCounts) -> None:
        self._name, self._block, self._counts = name, block, counts
        if not fields["readable"].all():
            lines = fields.filter(~pl.col("readable"))["line"]
            text = block.lines_at(lines - block.first_line).str.strip_chars().str.strip_prefix("\ufeff")
            counts.skip(why.UNREADABLE, lines.filter((text != "") & ~text.str.starts_with("#")), self._show)
            fields = fields.filter("readable")
        if "request" in fields.columns:
            words = pl.col("request").str.extract_groups(r"^(?P<method>\S*) ?(?P<url>.*?)(?: HTTP/[\d.]+)?$")
            fields = fields.with_columns(
                words.struct.field(key) for key in ("method", "url") if key not in fields.columns
            )
        self._rows = fields if "url" in fields.columns else fields.with_columns(url=pl.lit("/"))

    def read_times(self, times: TimeReader) -> None:
        if "time" in self._rows.columns:
            logged = self._rows["time"].is_not_null()
            try:
                self._rows = self._rows.with_columns(time=times.read(self._rows["time"]))
            except AmbiguousDateError as error:
                raise InputError(f"{self._show(self._rows['line'][error.row])}: its date {error}.") from None
            self._drop_faulty(pl.col("time").is_null() & logged, why.BAD_TIME)

    def read_numbers(self) -> None:
        has = self._rows.columns
        if "status" in has:
            self._rows = self._rows.with_columns(pl.col("status").cast(pl.Float64, strict=False))
            self._drop_faulty(pl.col("status").is_null(), why.BAD_NUMBER)
        if "bytes" in has:
            sent = pl.col("bytes").cast(pl.Float64, strict=False)
            none = (pl.col("bytes") == "-") | (pl.col("bytes") == "")
            absent = pl.col("bytes").is_null()
            self._rows = self._rows.with_columns(bytes=pl.when(none).then(0.0).when(~absent).then(sent.fill_null(-1)))
            self._drop_faulty(~pl.col("bytes").is_between(0, 2**62), why.BAD_NUMBER)
        ranged = pl.col("status") == 206 if "status" in has else pl.lit(False)

        def number(field: str, pattern: str) -> list[pl.Expr]:
            return [pl.col(field).str.extract(pattern).cast(pl.Float64)] if field in has else []

        whole = r"^([0-9]{1,18})(?:\.0)?$"
        # Content-Length is the file's length only where the response is the whole file.
        sizes = number("size", whole) + number("content_range", r"/([0-9]{1,18})$")
        sizes += [pl.when(~ranged).then(length) for length in number("content_length", whole)]
        offsets = number("offset", whole) + number("content_range", r"^bytes[ +=]([0-9]{1,18})-")
        offsets += [pl.when(ranged).then(start) for start in number("range", r"^bytes=([0-9]{1,18})-[0-9]*$")]
        found = {key: pl.coalesce(values) for key, values in (("size", sizes), ("offset", offsets)) if values}
        self._rows = self._rows.with_columns(ranged=ranged, **found)

    def requests(self) -> pl.DataFrame:
        """The lines that are demand. Each other line counts under the first reason that applies."""
        tests = {
            "method": (why.NOT_GET, pl.col("method").ne_missing("GET")),
            "status": (why.BAD_STATUS, (pl.col("status") != 200) & (pl.col("status") != 206)),
            "bytes": (why.NO_BYTES, pl.col("bytes") < 1),
            "agent": (why.OWN_FETCH, pl.col("agent").str.starts_with(OWN_AGENT)),
        }
        rows, keep = self._rows, pl.repeat(True, len(self._rows), eager=True)
        for field, (reason, test) in tests.items():
            if field in rows.columns:
                failed = rows.select(test.fill_null(False)).to_series() & keep
                self._counts.skip(reason, rows["line"].filter(failed), lambda line: f"{self._name}, line {line}")
                keep &= ~failed
        rows = rows.drop(*(set(tests) - {"bytes"}), "request", "readable", strict=False).filter(keep)
        return rows.with_columns(
            pl.col(key).replace(["-", ""], None) for key in ("site", "cache_status") if key in rows.columns
        )

    def _drop_faulty(self, test: pl.Expr, reason: str) -> None:
        if (faulty := self._rows.select(test.fill_null(False)).to_series()).any():
            self._counts.skip(reason, self._rows["line"].filter(faulty), self._show)
            self._rows = self._rows.filter(~faulty)

    def _show(self, line: int) -> str:
        text = self._block.lines_at(pl.Series([line - self._block.first_line]))[0]
        return f"{self._name}, line {line}: {excerpt(text)}"
