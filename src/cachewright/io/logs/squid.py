"""Squid's native format, which Traffic Server also writes."""

from collections.abc import Mapping, Sequence

import polars as pl

from cachewright.io.logs.fields import Parser, by_regex, matches_any
from cachewright.io.text import Block

_LINE = (
    r"^ *(?P<time>[0-9]{9,10}(?:\.[0-9]+)?) +-?[0-9]+ (?P<client>[^ ]+) (?P<cache_status>[^ /]+)/(?P<status>[0-9]{1,3})"
    r" (?P<bytes>-?[0-9]+) (?P<method>[^ ]+) (?P<url>[^ ]+) "
)


def detect(name: str, lines: Sequence[str], mapped: Mapping[str, str]) -> Parser | None:
    return _Squid() if matches_any(lines, _LINE) else None


class _Squid:
    def parse(self, block: Block) -> pl.DataFrame:
        return by_regex(block.lines, _LINE).with_columns(block.numbers())
