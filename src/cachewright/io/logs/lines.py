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

    def __init__(self, name: str, block: Block, fields: pl.DataFrame, times: TimeReader) -> None:
        self._name, self._block, self._rows = name, block, fields
        self.counts = LineCounts()
        self._keep = fields["readable"]
        if not self._keep.all():
            lines = fields["line"].filter(~self._keep)
            text = block.lines_at(lines - block.first_line).str.strip_chars().str.strip_prefix("\ufeff")
            self.counts.skip(why.UNREADABLE, lines.filter((text != "") & ~text.str.starts_with("#")), self._show)
        if "time" in fields.columns:
            self._read_times(times)

    def requests(self) -> pl.DataFrame:
        """The lines that are demand. Each other line counts under the first reason that applies."""
        self._split_request_lines()
        self._read_numbers()
        rows = self._rows
        if "method" in rows.columns:
            self._skip(rows["method"].ne_missing("GET"), why.NOT_GET)
        if "status" in rows.columns:
            self._skip((rows["status"] != 200) & (rows["status"] != 206), why.BAD_STATUS)
        if "bytes" in rows.columns:
            self._skip(rows["bytes"] < 1, why.NO_BYTES)
        if "agent" in rows.columns:
            self._skip(rows["agent"].str.starts_with(OWN_AGENT), why.OWN_FETCH)
        named = [rows[key].replace(["-", ""], None) for key in ("site", "cache_status") if key in rows.columns]
        rows = rows.with_columns(*named, **_range_columns(rows.columns))
        return rows.drop("request", "method", "status", "agent", "readable", strict=False).filter(self._keep)

    def _read_times(self, times: TimeReader) -> None:
        text = self._rows["time"]
        try:
            self._rows = self._rows.with_columns(time=times.read(text))
        except AmbiguousDateError as error:
            raise InputError(f"{self._show(self._rows['line'][error.row])}: its date {error}.") from None
        self._skip(self._rows["time"].is_null() & text.is_not_null(), why.BAD_TIME)

    def _split_request_lines(self) -> None:
        if "request" in self._rows.columns:
            pattern = r"^(?P<method>[^ ]*) ?(?P<url>.*?)(?: HTTP/[0-9.]+)?$"
            words = self._rows["request"].str.extract_groups(pattern).struct.unnest()
            self._rows = self._rows.with_columns(word for word in words if word.name not in self._rows.columns)
        if "url" not in self._rows.columns:  # No line was readable.
            self._rows = self._rows.with_columns(url=pl.lit("/"))

    def _read_numbers(self) -> None:
        if "status" in self._rows.columns:
            status = self._rows["status"].cast(pl.Float64, strict=False)
            self._skip(status.is_null(), why.BAD_NUMBER)
            self._rows = self._rows.with_columns(status)
        if "bytes" in self._rows.columns:
            text = self._rows["bytes"]
            sent = text.cast(pl.Float64, strict=False)
            nothing = (text == "-") | (text == "")
            self._skip(~nothing & ~sent.is_between(0, 2**62).fill_null(False), why.BAD_NUMBER)
            self._rows = self._rows.with_columns(sent.set(nothing.fill_null(False), 0))

    def _skip(self, failed: pl.Series, reason: str) -> None:
        if (failed := failed & self._keep).any():
            failed = failed.fill_null(False)
            self.counts.skip(
                reason, self._rows["line"].filter(failed), self._show if reason in why.FAULTS else self._place
            )
            self._keep = self._keep & ~failed

    def _place(self, line: int) -> str:
        return f"{self._name}, line {line}"

    def _show(self, line: int) -> str:
        text = self._block.lines_at(pl.Series([line - self._block.first_line]))[0]
        return f"{self._place(line)}: {excerpt(text)}"


def _range_columns(fields: list[str]) -> dict[str, pl.Expr]:
    """`ranged`, and where the log tells them, the file's `size` and the response's `offset` in it."""
    ranged = pl.col("status") == 206 if "status" in fields else pl.lit(False)

    def number(field: str, pattern: str) -> list[pl.Expr]:
        return [pl.col(field).str.extract(pattern).cast(pl.Float64)] if field in fields else []

    whole = r"^([0-9]{1,18})(?:\.0)?$"
    sizes = number("size", whole) + number("content_range", r"/([0-9]{1,18})$")
    # Content-Length is the file's length only where the response is the whole file.
    sizes += [pl.when(~ranged).then(length) for length in number("content_length", whole)]
    offsets = number("offset", whole) + number("content_range", r"^bytes[ +=]([0-9]{1,18})-")
    offsets += [pl.when(ranged).then(start) for start in number("range", r"^bytes=([0-9]{1,18})-[0-9]*$")]
    found = {key: pl.coalesce(values) for key, values in (("size", sizes), ("offset", offsets)) if values}
    return {"ranged": ranged, **found}
