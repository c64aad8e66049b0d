"""What a report is made of. The page and the terminal show the same parts, and both keep their text as text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import polars as pl

from cachewright.errors import printable
from cachewright.model import units
from cachewright.model.clock import HOUR

Show = Callable[[float], str]  # How to write a number, with its unit.
ROWS_SHOWN = 1000


class Column(NamedTuple):
    title: str
    key: str
    show: Callable[[Any], str] | None = None  # How to write a number; None for text.


@dataclass(frozen=True)
class Grid:
    kind: ClassVar[str] = "grid"
    columns: Sequence[Column]
    rows: list[list[str]]
    left_out: int = 0
    flagged: frozenset[int] = frozenset()  # Rows to draw attention to.
    wide: bool = True

    def half(self) -> "Grid":
        """Beside a chart."""
        return replace(self, wide=False)

    @classmethod
    def of(
        cls, table: pl.DataFrame, columns: Sequence[Column], flag: pl.Expr | None = None, most: int = ROWS_SHOWN
    ) -> "Grid":
        """Columns that the table lacks, or has no value in, are left out."""
        columns = [column for column in columns if column.key in table.columns and table[column.key].count()]
        shown = table.head(most)
        rows = [
            ["–" if row[key] is None else (show or printable)(row[key]) for _, key, show in columns]
            for row in shown.iter_rows(named=True)
        ]
        flagged = [] if flag is None else shown.select(flag.fill_null(False)).to_series().arg_true().to_list()
        return cls(columns, rows, len(table) - len(shown), frozenset(flagged))


class Bar(NamedTuple):
    name: str
    length: float  # As a share of the longest.
    value: str


class Figure(NamedTuple):
    title: str
    value: str
    detail: str = ""
    bars: Sequence[Bar] = ()  # What it is measured against, and last the figure itself.


class Entry(NamedTuple):
    """A line of a list: a term and its meaning, or a step to take."""

    title: str
    text: str


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    parts: Sequence[Any] = ()  # Grids, charts and maps, each with the `kind` of its macro.
    folded: bool = False  # Detail, which the page shows on a click.


@dataclass(frozen=True)
class Report:
    title: str
    headline: str
    caveats: Sequence[str]
    figures: Sequence[Figure]
    sections: Sequence[Section]
    in_terminal: Sequence[Grid] = field(default_factory=list)
    terms: Sequence[Entry] = ()  # What the names in the figures mean.
    next_steps: Sequence[Entry] = ()


def folded(sections: Iterable[Section]) -> list[Section]:
    return [replace(section, folded=True) for section in sections]


def bars(values: Mapping[str, float], show: Callable[[float], str]) -> list[Bar]:
    longest = max(values.values()) or 1
    return [Bar(name, value / longest, show(value)) for name, value in values.items()]


def compared(value: float, other: float, name: str, what: str = "") -> str:
    """`12.5% less than lru`, or with `what`, `12.5% less transit than lru`."""
    if value == other:
        words = ["the same", what, "as", name]
    else:
        by = units.percent(abs(value / other - 1)) if other else ""
        words = [by, "more" if value > other else "less", what, "than", name]
    return " ".join(filter(None, words))


def sizes(in_bytes: bool) -> Callable[[float], str]:
    return (lambda value: units.scaled(value, "B")) if in_bytes else amount


def rate(bits: float) -> str:
    return units.scaled(bits, "bit/s")


def whole_percent(share: float) -> str:
    return units.percent(share, 0)


def rates(in_bytes: bool) -> Callable[[float], str]:
    """Of loads, which are 8 × the size moved in a second, whatever its unit."""
    return rate if in_bytes else lambda bits: f"{units.number(bits / 8 * HOUR)}/h"


def amount(value: float) -> str:
    return units.scaled(value) if abs(value) >= 1e6 else units.number(value)
