"""The one table reader: CSV, Parquet or a data frame in; checked, typed columns out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, NoReturn, TypeVar

import numpy as np
import polars as pl

from cachewright.errors import InputError, quote, some, suggest
from cachewright.formats import csv_text
from cachewright.formats.csv_text import Header, column_name
from cachewright.formats.frame import Frame, TableSource
from cachewright.formats.names import Names, sentence
from cachewright.formats.quantities import decimal_mark, parse_number
from cachewright.formats.text import Block, Source, open_source
from cachewright.formats.times import AmbiguousDateError, TimeReader
from cachewright.model.arrays import Floats, Ints

Value = TypeVar("Value")
_PARQUET_ROWS = 500_000


class MissingColumnError(InputError):
    """The file may be no table at all."""


class Table:
    """Rows with their line numbers, so that every complaint can say where."""

    def __init__(self, name: str, rows: pl.DataFrame, separator: str | None, columns: Sequence[str]) -> None:
        self.name, self.rows, self.columns, self.separator = name, rows, columns, separator

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.rows.columns

    def where(self, keep: pl.Series) -> "Table":
        return Table(self.name, self.rows.filter(keep), self.separator, self.columns)

    def place(self, row: int) -> str:
        return f"{self.name}, {'line' if self.separator else 'row'} {self.rows['line'][int(row)]}"

    def refuse(self, row: int, column: str, complaint: str) -> NoReturn:
        value = self.rows[column][int(row)]
        shown = "" if value is None else f" {quote(value)}"
        raise InputError(sentence(f"{self.place(row)}: {column}{shown} {complaint}"))

    def text(self, column: str, *, blank: bool = False) -> pl.Series:
        """Exact text. With `blank`, cells may be empty and the column may be absent; they are null."""
        values = self._column(column, blank)
        if values.dtype.is_nested():
            raise InputError(f"{self.name}: the column {column} holds {values.dtype}. It must hold text.")
        return values.cast(pl.String)

    def numbers(
        self, column: str, parse: Callable[[str, str | None], float] = parse_number, *, blank: bool = False
    ) -> Floats:
        """Finite numbers of 0 or more; NaN where `blank` allows an empty cell."""
        values = self._column(column, blank)
        text = None if values.dtype.is_numeric() else self.text(column, blank=blank)
        numbers = (values if text is None else text).cast(pl.Float64, strict=False)
        # Where semicolons separate, a point may group thousands; so may it beside any number that isn't plain.
        if text is not None and (
            numbers.null_count() > text.null_count() or (self.separator == ";" and text.str.contains(r"\.\d{3}$").any())
        ):
            return np.array([np.nan if x is None else x for x in self.quantities(column, parse, blank=blank)])
        if len(bad := ((numbers < 0) | ~numbers.is_finite()).arg_true()):
            negative = numbers[bad[0]] < 0
            self.refuse(bad[0], column, "is negative. Write 0 or more" if negative else "is not finite. Write a number")
        return numbers.to_numpy()

    def quantities(
        self, column: str, parse: Callable[[str, str | None], Value], *, blank: bool = False
    ) -> list[Value | None]:
        """Numbers with units, read with the decimal mark that the rest of their column shows."""
        marks = {decimal_mark(text) for text in self.text(column, blank=blank).drop_nulls().unique()} - {None}
        mark = marks.pop() if len(marks) == 1 else "?" if marks or self.separator == ";" else None
        return self.parsed(column, lambda text: parse(text, mark), blank=blank)

    def parsed(self, column: str, parse: Callable[[str], Value], *, blank: bool = False) -> list[Value | None]:
        """Each cell through `parse`, whose ValueError says what is wrong with it."""
        text = self.text(column, blank=blank)
        known = self._parse_distinct(column, text, parse)
        return [known.get(cell) for cell in text.to_list()]

    def indexes(self, column: str, names: Names, *, blank: bool = False) -> Ints:
        """The index of each cell's name; -1 where `blank` allows an empty cell."""
        text = self.text(column, blank=blank)
        known = self._parse_distinct(column, text, names.index)
        if not known:
            return np.full(len(text), -1)
        return text.replace_strict(known, default=-1, return_dtype=pl.Int64).to_numpy()

    def times(self, column: str, reader: TimeReader) -> pl.Series:
        try:
            times = reader.read(self._column(column, blank=False))
        except AmbiguousDateError as error:
            self.refuse(error.row, column, str(error))
        if times.has_nulls():
            advice = "is not a time. Write ISO 8601, such as 2026-03-01T10:00:00Z, or seconds since 1970"
            self.refuse(times.is_null().arg_true()[0], column, advice)
        return times

    def require_column(self, column: str) -> None:
        if column not in self:
            _refuse_columns(self.name, self.columns, column, [*self.rows.columns[1:], column])

    def require_distinct(self, column: str, keys: pl.Series, values: pl.DataFrame) -> pl.Series:
        """Which rows to keep: a row may be repeated, but not contradicted."""
        first = keys.is_first_distinct()
        if not first.all():
            novel = values.with_columns(keys.alias("the key")).select(pl.struct(pl.all()).is_first_distinct())
            if len(clash := (novel.to_series() & ~first).arg_true()):
                earlier = self.rows["line"][(keys == keys[clash[0]]).arg_true()[0]]
                self.refuse(clash[0], column, f"is on line {earlier} too, with other values. Keep one of the rows")
        return first

    def _column(self, column: str, blank: bool) -> pl.Series:
        if blank and column not in self:
            return pl.repeat(None, len(self), dtype=pl.String, eager=True).alias(column)
        values = self.rows[column]
        if not blank and values.has_nulls():
            self.refuse(values.is_null().arg_true()[0], column, "is empty. Fill it in, or remove the row")
        return values

    def _parse_distinct(self, column: str, text: pl.Series, parse: Callable[[str], Value]) -> dict[str, Value]:
        known = {}
        for cell in text.drop_nulls().unique(maintain_order=True):
            try:
                known[cell] = parse(cell)
            except ValueError as error:
                self.refuse((text == cell).arg_true()[0], column, str(error))
        return known


def read_table(source: TableSource, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """A whole table. Of a column that is neither required nor optional, only the name is kept, in `columns`."""
    if isinstance(source, Frame):
        return join_tables(frame_tables(source.name, _as_polars(source).lazy(), required, optional))
    with open_source(source) as file:
        return join_tables(file_tables(file, required, optional))


def join_tables(parts: Iterable[Table]) -> Table:
    first, *others = parts
    rows = pl.concat([first.rows, *(part.rows for part in others)], rechunk=True)
    return Table(first.name, rows, first.separator, first.columns)


def file_tables(file: Source, required: Sequence[str], optional: Sequence[str]) -> Iterator[Table]:
    """A table of any length, a part at a time."""
    if file.is_parquet:
        return frame_tables(file.name, file.scan_parquet(), required, optional)
    blocks = file.blocks()
    first = next(blocks, Block(b"", 1))
    lines = first.head(csv_text.HEADER_WITHIN)
    header = csv_text.find_header(lines, required) or refuse_header(file.name, lines, required)
    return csv_tables(file.name, chain([first], blocks), header, [*required, *optional])


def csv_tables(name: str, blocks: Iterable[Block], header: Header, columns: Sequence[str]) -> Iterator[Table]:
    for rows in csv_text.cells(name, blocks, header, positions(name, header.names, columns)):
        yield Table(name, rows, header.separator, header.names)


def frame_tables(
    name: str, frame: pl.LazyFrame, required: Sequence[str], optional: Sequence[str], rows: range | None = None
) -> Iterator[Table]:
    with damage_refused(name):
        names = [column_name(column) for column in frame.collect_schema().names()]
    if missing := [column for column in required if column not in names]:
        _refuse_columns(name, names, missing[0], required)
    wanted = {key: pl.nth(position) for key, position in positions(name, names, [*required, *optional]).items()}
    for part in numbered_parts(name, frame.select(**wanted), rows):
        yield Table(name, part, None, names)


def numbered_parts(name: str, frame: pl.LazyFrame, rows: range | None = None) -> Iterator[pl.DataFrame]:
    with damage_refused(name):
        rows = rows or range(max(1, frame.select(pl.len()).collect().item()))
        for start in rows[::_PARQUET_ROWS]:
            yield frame.slice(start, min(_PARQUET_ROWS, rows.stop - start)).collect().with_row_index("line", start + 1)


@contextmanager
def damage_refused(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{name} is a cut-off or damaged Parquet file ({reason}). Write it again.") from None


def _as_polars(frame: Frame) -> pl.DataFrame:
    data = frame.data
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy().collect()
    try:
        # Column by column, so that pandas frames need no PyArrow. They mark an empty cell with NaN.
        empty: Any = None if not hasattr(data, "isna") else data.isna()
        columns = {
            str(key): data[key] if empty is None else data[key].astype(object).mask(empty[key], None).tolist()
            for key in data
        }
        return pl.DataFrame(columns, strict=False)
    except (TypeError, ValueError, KeyError, IndexError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{frame.name} must be a path, a data frame or a mapping of columns ({error}).") from None


def positions(name: str, names: Sequence[str], columns: Sequence[str]) -> dict[str, int]:
    for column in columns:
        if names.count(column) > 1:
            raise InputError(f"{name} has the column {quote(column)} twice. Rename or remove one.")
    return {column: names.index(column) for column in columns if column in names}


def refuse_header(name: str, lines: Sequence[str], required: Sequence[str]) -> NoReturn:
    headers = [header for header in csv_text.candidate_headers(lines) if any(header.names)]
    if not headers:
        raise InputError(f"{name} is empty. It needs the header {','.join(required)} and rows below it.")
    best = max(headers, key=lambda header: (len(set(required) & set(header.names)), len(header.names)))
    missing = next(column for column in required if column not in best.names)
    _refuse_columns(f"{name}, line {best.line}", best.names, missing, required)


def _refuse_columns(place: str, names: Sequence[str], missing: str, required: Sequence[str]) -> NoReturn:
    spare = [name for name in names if name not in required]
    hint = suggest(missing, spare, cutoff=0.6)
    raise MissingColumnError(
        f"{place}: there is no column {quote(missing)} among {some(names, 8)}. "
        f"{hint + ' ' if hint.endswith('?') else ''}The header must name {', '.join(required)}."
    )
