"""The table of log formats."""

from collections.abc import Mapping, Sequence

from cachewright.io.logs import combined, json_lines, nginx, squid, w3c
from cachewright.io.logs.fields import Detector, Parser

SAMPLE_LINES = 1000

FORMATS: dict[str, Detector] = {
    "W3C extended": w3c.detect,
    "combined or common": combined.detect,
    "Squid": squid.detect,
    "JSON lines": json_lines.detect,
}


def parser_for(name: str, lines: Sequence[str], log_format: str | None, mapped: Mapping[str, str]) -> Parser | None:
    """The parser for a file that starts with these lines. The user's own format, if given, is the only one tried."""
    if log_format is not None:
        return nginx.Custom(log_format, mapped)
    return next((parser for detect in FORMATS.values() if (parser := detect(name, lines, mapped))), None)
