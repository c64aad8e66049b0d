"""What a log format gives: the text of whichever of these fields it has."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Protocol

import polars as pl

from cachewright.errors import InputError, quote, suggest
from cachewright.io.text import Block

FIELDS = (
    "time",
    "client",
    "site",
    "request",  # A whole request line, in place of `method` and `url`.
    "method",
    "host",
    "url",  # A path or an absolute URL, with or without its query.
    "query",
    "status",
    "bytes",
    "size",  # The total length of the file.
    "offset",
    "content_length",
    "content_range",
    "range",
    "cache_status",
    "agent",
)


class Parser(Protocol):
    def parse(self, block: Block) -> pl.DataFrame:
        """A row for each line of the block: `line`, whether it was `readable`, and its fields."""


# (the file's name, its first lines, the user's names for fields) → a parser, if the lines are of this format.
Detector = Callable[[str, Sequence[str], Mapping[str, str]], Parser | None]


def check_field_names(mapped: Mapping[str, str]) -> None:
    for field in mapped:
        if field not in FIELDS:
            raise InputError(f"log_fields: {quote(field)} is not a field that is read. {suggest(field, FIELDS)}")


def choose_fields(
    place: str, present: Collection[str], usual: Mapping[str, Sequence[str]], mapped: Mapping[str, str]
) -> dict[str, str]:
    """Field → its name in this log: the user's choice, else the first of its usual names that the log has."""
    by_folded = {name.casefold(): name for name in present}
    chosen: dict[str, str] = {}
    for field, names in usual.items():
        if found := next((name for name in names if name.casefold() in by_folded), None):
            chosen[field] = by_folded[found.casefold()]
    for field, name in mapped.items():
        name = name if name in present else by_folded.get(name.removeprefix("$").casefold(), name)
        if name not in present:
            raise InputError(
                f"{place} has no field {quote(name)}, which log_fields.{field} names. {suggest(name, present)}"
            )
        chosen = {other: taken for other, taken in chosen.items() if taken != name or other in mapped}
        chosen[field] = name
    if "request" in mapped and "url" not in mapped:
        chosen.pop("url", None)
    if "url" not in chosen and "request" not in chosen:
        raise InputError(
            f"{place}: no field is known to hold the URL. Name it with --log-field url=NAME. "
            f"The fields are {', '.join(quote(name) for name in list(present)[:30])}."
        )
    return chosen


def by_regex(lines: pl.Series, pattern: str) -> pl.DataFrame:
    """The named groups of each line, and whether it matched."""
    groups = lines.to_frame("text").lazy().select(pl.col("text").str.extract_groups(pattern)).unnest("text").collect()
    return groups.with_columns(readable=pl.any_horizontal(pl.all().is_not_null()))


def matches_any(lines: Sequence[str], pattern: str) -> bool:
    return bool(pl.Series(lines, dtype=pl.String).str.contains(pattern).any())
