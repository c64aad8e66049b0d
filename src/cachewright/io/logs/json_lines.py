"""One JSON object to a line: Fastly, Cloudflare Logpush, nginx with escape=json, or fields that the user names."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from cachewright.io import limits
from cachewright.io.logs import nginx, w3c
from cachewright.io.logs.fields import FIELDS, Parser, choose_fields
from cachewright.io.nesting import check_brackets
from cachewright.io.text import Block

_CLOUDFLARE = {
    "time": ["EdgeStartTimestamp", "EdgeEndTimestamp"],
    "client": ["ClientIP"],
    "site": ["EdgeColoCode"],
    "method": ["ClientRequestMethod"],
    "host": ["ClientRequestHost"],
    "url": ["ClientRequestURI", "ClientRequestPath"],
    "status": ["EdgeResponseStatus"],
    "bytes": ["EdgeResponseBodyBytes", "EdgeResponseBytes"],
    "cache_status": ["CacheCacheStatus"],
    "agent": ["ClientRequestUserAgent"],
}
_FASTLY = {
    "time": ["timestamp", "@timestamp", "time_start"],
    "client": ["client_ip"],
    "site": ["server_datacenter", "pop"],
    "host": ["request_host"],
    "url": ["request_path", "path"],
    "query": ["request_query"],
    "status": ["response_status"],
    "bytes": ["response_body_size", "response_bytes"],
    "cache_status": ["cache_state", "response_state"],
    "agent": ["user_agent", "request_user_agent"],
}
# In JSON, `size` is as often the bytes sent as the file's length, and `offset` is where a shipper read the line.
_ONLY_WHEN_MAPPED = ("size", "offset")
_USUAL = {
    field: [name for names in (_CLOUDFLARE, _FASTLY, nginx.USUAL, w3c.USUAL) for name in names.get(field, [])]
    + ([] if field in _ONLY_WHEN_MAPPED else [field])
    for field in FIELDS
}


def detect(name: str, lines: Sequence[str], mapped: Mapping[str, str]) -> Parser | None:
    objects = [found for line in lines if (found := _load(name, line)) is not None]
    if not objects:
        return None
    paths = {".".join(path): path for found in objects for path in _leaves(found)}
    chosen = choose_fields(name, paths, _USUAL, mapped)
    if "date" in paths and chosen.get("time") == "time" and "time" not in mapped:
        chosen["date"] = "date"
    return _JsonLines(name, {field: paths[key] for field, key in chosen.items()})


class _JsonLines:
    def __init__(self, name: str, paths: dict[str, tuple[str, ...]]) -> None:
        self._name, self._paths = name, paths

    def parse(self, block: Block) -> pl.DataFrame:
        lines = block.lines
        for row in (lines.str.count_matches(r"[\[{]") > limits.NESTING).arg_true():
            check_brackets(f"{self._name}, line {block.first_line + row}", lines[row])
        try:
            fields = self._decode_all(lines)
        except (pl.exceptions.PolarsError, TypeError):  # One bad line fails the lot.
            fields = self._decode_each(lines)
        if "date" in fields.columns:
            fields = fields.with_columns(time=pl.col("date") + " " + pl.col("time")).drop("date")
        if "method" in fields.columns:
            fields = fields.with_columns(pl.col("method").str.strip_chars().str.to_uppercase())
        named = pl.col("url" if "url" in self._paths else "request").is_not_null()
        # Null would mean that the format lacks the field, where only this line does.
        gaps = [pl.col(field).fill_null("-") for field in ("time", "bytes") if field in self._paths]
        return fields.with_columns(block.numbers(), *gaps, readable=named)

    def _decode_all(self, lines: pl.Series) -> pl.DataFrame:
        text = pl.first().str.strip_chars()
        objects = pl.when(text.str.starts_with("{") & text.str.ends_with("}")).then(text)
        decoded = lines.to_frame().select(objects.str.json_decode(_struct(list(self._paths.values()))))
        if len(decoded) != len(lines):
            raise TypeError("a line holds several objects")
        fields = {}
        for field, path in self._paths.items():
            fields[field] = decoded.to_series()
            for key in path:
                fields[field] = fields[field].struct.unnest().get_column(key)
        return pl.DataFrame(fields)

    def _decode_each(self, lines: pl.Series) -> pl.DataFrame:
        objects = [_parse(line) for line in lines]
        columns = {field: [_follow(found, path) for found in objects] for field, path in self._paths.items()}
        return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))


def _load(name: str, line: str) -> dict[str, Any] | None:
    if not line.lstrip().startswith("{"):
        return None
    check_brackets(name, line)
    return _parse(line)


def _parse(line: str) -> dict[str, Any] | None:
    try:
        found = json.loads(line, parse_int=str, parse_float=str)
    except ValueError:
        return None
    return found if isinstance(found, dict) else None


def _leaves(value: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    for key, inner in value.items():
        yield from ((key, *path) for path in _leaves(inner)) if isinstance(inner, dict) else [(key,)]


def _follow(value: Any, path: tuple[str, ...]) -> str | None:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    value = value[0] if isinstance(value, list) and value else value  # Some servers log each header as a list.
    return value.encode(errors="replace").decode() if isinstance(value, str) else None


def _struct(paths: list[tuple[str, ...]]) -> pl.Struct:
    below = {path[0]: [other[1:] for other in paths if other[0] == path[0] and other[1:]] for path in paths}
    return pl.Struct({key: _struct(inner) if inner else pl.String() for key, inner in below.items()})
