"""Apache's and nginx's combined and common formats, with or without a virtual host in front."""

from collections.abc import Mapping, Sequence

import polars as pl

from cachewright.io.logs.fields import Parser, by_regex, matches_any
from cachewright.io.text import Block

_QUOTED = r'(?:[^"\\]|\\.)*'
_LINE = (
    r"^\s*(?:(?:<\d+>)?(?:\w{3} +\d+ [\d:]{8}|\d{4}-\S+) \S+ \S+: )?"  # What syslog puts in front.
    r"(?:(?P<host>[^\s,]+) (?P<hosted_client>[^\s,-][^\s,]*)(?:, ?[^\s,]+)* -|(?P<client>[^\s,]+)(?:, ?[^\s,]+)* \S+)"
    r" .+? \[(?P<time>\d[^\]]*)\]"
    rf' "(?P<method>[^" ]*) ?(?P<url>{_QUOTED}?)(?: HTTP/[\d.]+)?" (?P<status>\d{{3}}) (?P<bytes>-?\d+|-)'
    r'(?:\s*$| "[^"]*" "(?P<agent>[^" ]*)|\s)'
)
_WORDS = {"client": 0, "ident": 1, "date": 3, "zone": 4, "method": 5, "url": 6, "protocol": 7, "status": 8, "bytes": 9}
_AGENT_WORD = 11


def detect(name: str, lines: Sequence[str], mapped: Mapping[str, str]) -> Parser | None:
    if not matches_any(lines, _LINE):
        return None
    with_host = by_regex(pl.Series(lines), _LINE)["host"].count()
    return _Combined(has_host=with_host > len(lines) / 2)


class _Combined:
    """Splits lines at spaces, which is several times faster than a regex, and gives the regex those that don't fit."""

    def __init__(self, has_host: bool) -> None:
        self._has_host = has_host

    def parse(self, block: Block) -> pl.DataFrame:
        positions = {key: word + self._has_host for key, word in (_WORDS | {"agent": _AGENT_WORD}).items()}
        words = block.split(" ", positions | ({"host": 0} if self._has_host else {}))
        fits = (
            (pl.col("ident") == "-")
            & pl.col("date").str.starts_with("[")
            & pl.col("zone").str.ends_with("]")
            & pl.col("method").str.starts_with('"')
            & pl.col("protocol").str.starts_with("HTTP/")
            & pl.col("bytes").is_not_null()
        )
        if self._has_host:
            fits &= ~pl.col("host").str.ends_with(",")
        rows = words.select(
            block.numbers(),
            "client",
            "url",
            "status",
            "bytes",
            pl.col("method", "agent").str.strip_prefix('"'),
            host=pl.col("host") if self._has_host else pl.lit(None, pl.String),
            time=pl.col("date").str.strip_prefix("[") + " " + pl.col("zone").str.strip_suffix("]"),
            readable=fits.fill_null(False),
        )
        odd = (~rows["readable"]).arg_true()
        if not len(odd):
            return rows
        others = by_regex(block.lines_at(odd), _LINE).with_columns(client=pl.coalesce("client", "hosted_client"))
        return pl.DataFrame(
            [column if column.name == "line" else column.scatter(odd, others[column.name]) for column in rows]
        )
