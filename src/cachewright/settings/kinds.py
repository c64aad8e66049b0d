"""The kinds of value that settings take. Each accepts what TOML, a flag or a Python caller would give."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import PlainValidator, ValidationInfo

from cachewright.errors import suggest
from cachewright.formats.frame import Frame, TableSource
from cachewright.formats.quantities import (
    Space,
    parse_duration,
    parse_number,
    parse_rate,
    parse_size,
    parse_space,
    parse_window,
    parse_yes_no,
)
from cachewright.model.money import Money


@dataclass(frozen=True)
class Flag:
    """How a key is given on the command line."""

    metavar: str
    form: Literal["value", "list", "mapping", "switch"] = "value"
    alone: str | None = None  # The value of a flag that is given without one.


def _text(value: Any) -> str:
    if isinstance(value, bool | list | tuple | Mapping) or "\0" in str(value):
        raise ValueError("is of the wrong kind. Give one piece of text or one number")
    try:
        str(value).encode()
    except UnicodeEncodeError:
        raise ValueError("is not valid Unicode. Type it again") from None
    return str(value)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _path(value: Any, info: ValidationInfo) -> Path:
    text = os.fspath(value) if isinstance(value, str | os.PathLike) else _text(value)
    if not text.strip() or "\0" in text:
        raise ValueError("is no path. Give one")
    if text == "-":
        return Path(text)
    folder: Path = (info.context or {}).get("folder", Path())
    path = folder / os.path.expanduser(text)  # noqa: PTH111 - Path.expanduser raises on an unknown user.
    from_windows = folder / text.replace("\\", "/")
    return from_windows if not os.path.exists(path) and "\\" in text else path  # noqa: PTH110


def _table(value: Any, info: ValidationInfo) -> TableSource:
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        return Frame(f"the {info.field_name} frame", value)
    return _path(value, info)


def _topology(value: Any, info: ValidationInfo) -> TableSource | str:
    source = _table(value, info)
    if isinstance(value, str) and isinstance(source, Path) and not (source.suffix or source.is_file() or value == "-"):
        return source if source.is_absolute() and source.exists() and not source.is_dir() else value
    return source


def _site_from(value: Any, info: ValidationInfo) -> TableSource | str:
    words = ("column", "file", "hash")
    if isinstance(value, str) and value.strip().lower() in words:
        return value.strip().lower()
    source = _table(value, info)
    if isinstance(source, Path) and not source.suffix and not source.exists():
        raise ValueError(f"is neither column, file, hash nor a CSV file. {suggest(str(value), words)}")
    return source


def parse_query(value: Any) -> str | tuple[str, ...]:
    names = tuple(name for entry in _listed(value) for name in _text(entry).replace(",", " ").split())
    if len({name.startswith("-") for name in names}) > 1:
        raise ValueError("has names both with a minus and without. List those to keep, or else those to drop")
    return names[0].lower() if len(names) == 1 and names[0].lower() in ("drop", "keep") else names or "drop"


def _quantity(parse: Callable[[str, str | None], Any]) -> Callable[[Any], Any]:
    return lambda value: value if isinstance(value, Space) else parse(_text(value), None)


def _sweep_step(text: str) -> Space | float:
    return parse_number(text[:-1]) if text.lower().endswith(("x", "×")) else parse_space(text)


def _share(value: Any) -> float:
    text = _text(value).strip()
    share = parse_number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if share > 1:
        raise ValueError("is more than 1. Write a share such as 0.01, or 1%")
    return share


def _whole(value: Any) -> int:
    text = _text(value).strip()
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise ValueError("is not a whole number of 0 or more. Write one, such as 3")
    return int(text)


def _provided(parse: Callable[[Any], Any], holds: Callable[[Any], bool], complaint: str) -> Callable[[Any], Any]:
    """Return a reader that parses a value, and refuses it with the complaint unless the condition holds."""

    def read(value: Any) -> Any:
        if not holds(parsed := parse(value)):
            raise ValueError(complaint)
        return parsed

    return read


_NOT_ZERO = "is 0. Write more than that, or leave it out"
_count = _provided(_whole, bool, "is 0. Write 1 or more")
_sample = _provided(_share, bool, "would keep no URL. Write a share such as 0.01, or 1%")
_utilisation = _provided(_share, bool, "lets nothing through. Write a share such as 0.8, or 80%")
_interval = _provided(_quantity(parse_duration), bool, "is no time at all. Write a duration such as 12h or 7d")
_error_rate = _provided(_share, lambda rate: 1e-12 <= rate < 1, "is not between 0 and 1. Write a rate such as 0.01")
_peak_factor = _provided(
    _quantity(parse_number),
    lambda factor: factor >= 1,
    "is under 1, but the busy hour is never below the mean. Write 1 or more",
)


def _money(value: Any) -> Money:
    text = _text(value).strip()
    found = re.search(r"^(?:[$€£¥₹]|[A-Z]{3}\b)|(?:[$€£¥₹]|[A-Z]{3})$", text)
    currency = found[0] if found else ""
    try:
        return Money(parse_number(text.replace(currency, "", 1).strip()), currency)
    except ValueError as error:
        raise ValueError(f"{error}; a currency may go with it, as in 0.25 EUR") from None


def _count_or_table(value: Any, info: ValidationInfo) -> int | TableSource:
    is_number = isinstance(value, str | int | float) and not any(char.isalpha() for char in str(value))
    return _count(value) if is_number else _table(value, info)


def _clusters(value: Any, info: ValidationInfo) -> int | str | TableSource:
    return (
        _word(value) if isinstance(value, str) and _word(value) in ("auto", "search") else _count_or_table(value, info)
    )


def _or_word(parse: Callable[[Any], float], *words: str) -> PlainValidator:
    def read(value: Any) -> float | str:
        if (word := _word(value)) in words:
            return word
        try:
            return parse(value)
        except ValueError as error:
            raise ValueError(f"{error}; or write {' or '.join(words)}") from None

    return PlainValidator(read)


def _word(value: Any) -> str:
    return _text(value).strip().lower()


def _mapping(parse: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    def read(value: Any) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise ValueError("needs a name for each value, as in leases.NAME = SIZE")
        result: dict[str, Any] = {}
        for name, entry in value.items():
            if isinstance(entry, Mapping):  # TOML reads an unquoted host name, leases.video.example, as tables.
                result |= {f"{name}.{rest}": inner for rest, inner in read(entry).items()}
                continue
            try:
                result[str(name)] = parse(entry)
            except ValueError as error:
                raise ValueError(f"has {name} = {entry!r}, which {error}") from None
        return result

    return read


def _among(*words: str) -> Callable[[Any], str]:
    def letters(word: str) -> str:
        return word.replace("-", "").replace("_", "")

    def read(value: Any) -> str:
        by_letters = {letters(word): word for word in words}
        if (word := by_letters.get(letters(_word(value)))) is None:
            raise ValueError(f"is not one of {', '.join(words)}. {suggest(_word(value), words)}")
        return word

    return read


def one_of(*words: str) -> PlainValidator:
    return PlainValidator(_among(*words))


def _each(parse: Callable[[Any], Any], *, commas: bool) -> PlainValidator:
    def read(value: Any) -> tuple[Any, ...]:
        entries = _listed(value)
        if commas:
            entries = [part.strip() for entry in entries for part in _text(entry).split(",") if part.strip()]
        return tuple(parse(entry) for entry in entries)

    return PlainValidator(read)


Text = Annotated[str | None, PlainValidator(_text), Flag("TEXT")]
Regex = Annotated[str | None, PlainValidator(_text), Flag("REGEX")]
Word = Annotated[str, PlainValidator(lambda value: _text(value).strip()), Flag("NAME")]
NodeNames = Annotated[tuple[str, ...], _each(_text, commas=False), Flag("NODE", "list")]
Prefixes = Annotated[tuple[str, ...], _each(_text, commas=True), Flag("PREFIX", "list")]
TableFile = Annotated[TableSource | None, PlainValidator(_table), Flag("FILE")]
TopologySource = Annotated[TableSource | str | None, PlainValidator(_topology), Flag("FILE|NAME")]
SiteFrom = Annotated[TableSource | str | None, PlainValidator(_site_from), Flag("column|file|hash|FILE")]
LogPaths = Annotated[
    tuple[Path, ...],
    PlainValidator(lambda value, info: tuple(_path(entry, info) for entry in _listed(value))),
    Flag("PATH", "list"),
]
Query = Annotated[str | tuple[str, ...] | None, PlainValidator(parse_query), Flag("drop|keep|NAME", "list")]
Number = Annotated[float | None, PlainValidator(_quantity(parse_number)), Flag("NUMBER")]
Sample = Annotated[float | None, PlainValidator(_sample), Flag("SHARE")]
Share = Annotated[float | None, PlainValidator(_share), Flag("SHARE")]
Whole = Annotated[int, PlainValidator(_whole), Flag("N")]
SpaceAmount = Annotated[Space | None, PlainValidator(_quantity(parse_space)), Flag("SIZE")]
Sweep = Annotated[
    tuple[Space | float, ...], _each(_sweep_step, commas=True), Flag("SIZE,...", "list", "0.25x,0.5x,1x,2x,4x")
]
Address = Annotated[str | None, PlainValidator(_text), Flag("ADDRESS")]
Leases = Annotated[dict[str, Space], PlainValidator(_mapping(_quantity(parse_space))), Flag("NAME=SIZE", "mapping")]
FieldNames = Annotated[dict[str, str], PlainValidator(_mapping(_text)), Flag("FIELD=NAME", "mapping")]
Duration = Annotated[float | None, PlainValidator(_quantity(parse_duration)), Flag("TIME")]
Interval = Annotated[float | None, PlainValidator(_interval), Flag("TIME")]
Period = Annotated[float, PlainValidator(_interval), Flag("TIME")]
Choice = Annotated[str | None, PlainValidator(_word), Flag("NAME")]
Choices = Annotated[tuple[str, ...], _each(_word, commas=True), Flag("A,B,...", "list")]
ReactiveShare = Annotated[float | str | None, _or_word(_share, "sweep", "adaptive"), Flag("SHARE|sweep|adaptive")]
FillSources = Annotated[
    tuple[str, ...], _each(_among("origin", "peer", "reactive"), commas=True), Flag("origin|peer|reactive", "list")
]
DailyWindow = Annotated[
    tuple[float, float] | None, PlainValidator(lambda value: parse_window(_text(value))), Flag("FROM-TO")
]
Rate = Annotated[float | None, PlainValidator(_provided(_quantity(parse_rate), bool, _NOT_ZERO)), Flag("RATE")]
Price = Annotated[Money | None, PlainValidator(_money), Flag("PRICE")]
PositiveSize = Annotated[float, PlainValidator(_provided(_quantity(parse_size), bool, _NOT_ZERO)), Flag("SIZE")]
Delay = Annotated[float | str, _or_word(_quantity(parse_duration), "measured"), Flag("TIME|measured")]
Name = Annotated[str, PlainValidator(_word), Flag("NAME")]
Methods = Annotated[str, PlainValidator(lambda value: ",".join(map(_word, _listed(value)))), Flag("A,B,...", "list")]
Count = Annotated[int | None, PlainValidator(_count), Flag("N")]
PlainShare = Annotated[float, PlainValidator(_share), Flag("SHARE")]
Utilisation = Annotated[float | None, PlainValidator(_utilisation), Flag("SHARE")]
PeakFactor = Annotated[float | None, PlainValidator(_peak_factor), Flag("NUMBER")]
OptionalWhole = Annotated[int | None, PlainValidator(_whole), Flag("N")]
ErrorRate = Annotated[float | None, PlainValidator(_error_rate), Flag("RATE")]
Clusters = Annotated[int | str | TableSource | None, PlainValidator(_clusters), Flag("N|auto|search|FILE")]
CountOrTable = Annotated[int | TableSource | None, PlainValidator(_count_or_table), Flag("N|FILE")]
Multicast = Annotated[
    tuple[str, ...], _each(_among("vod", "live", "fills"), commas=True), Flag("vod|live|fills", "list")
]
Switch = Annotated[bool, PlainValidator(lambda value: parse_yes_no(str(value))), Flag("", "switch")]
