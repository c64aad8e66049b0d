"""Logs written with the user's own nginx `log_format`."""

import re
from collections.abc import Mapping

import polars as pl

from cachewright.errors import InputError, quote
from cachewright.io.logs.fields import Parser, by_regex, choose_fields
from cachewright.io.text import Block

USUAL = {
    "time": ["msec", "time_iso8601", "time_local"],
    "client": ["remote_addr", "proxy_protocol_addr", "http_x_forwarded_for"],
    "site": ["site", "hostname"],
    "request": ["request"],
    "method": ["request_method"],
    "host": ["host", "http_host", "server_name"],
    "url": ["request_uri", "uri"],
    "query": ["args", "query_string"],
    "status": ["status"],
    "bytes": ["body_bytes_sent", "bytes_sent"],
    "content_length": ["sent_http_content_length"],
    "content_range": ["sent_http_content_range"],
    "range": ["http_range"],
    "cache_status": ["upstream_cache_status"],
    "agent": ["http_user_agent"],
}
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_STRING = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|#.*""")
_ESCAPES = {"t": "\t", "n": "\n", "r": "\r", '"': '"', "'": "'", "\\": "\\"}
# What a variable can hold, where that keeps it from swallowing its neighbour. Others take as little as they can.
_SHAPES = {
    "time_local": r"[^ ]+ [+-][0-9]{4}",
    "time_iso8601": r"[0-9T:+Z-]+",
    "msec": r"[0-9.]+",
    "status": r"[0-9]{3}",
    "body_bytes_sent": r"[0-9]+",
    "bytes_sent": r"[0-9]+",
    "request_time": r"[0-9.]+",
    "scheme": r"https?",
    "is_args": r"\??",
    "host": r"[^ /\t]*?",
    "http_host": r"[^ /\t]*?",
    "remote_addr": r"[^ \t]*?",
    "request_method": r"[A-Za-z-]*",
    "request_uri": r"[^ \t]*?",
    "request": r"[^ ]+ [^ ]+ HTTP/[0-9.]+|.*?",
    "http_x_forwarded_for": r"[^ ,\t]*?(?:, ?[^ ,\t]+?)*",
    "sent_http_content_range": r"bytes [0-9*/-]+|-?",
    "sent_http_content_length": r"[0-9]+|-?",
    "upstream_cache_status": r"[A-Z]+|-?",
}
# One value for each upstream that was tried.
_UPSTREAM_LIST = r"[^ \t]*?(?:(?:, | : )[^ \t]+?)*"
_UPSTREAM_LISTS = re.compile(r"upstream_(addr|status|\w+_time|\w*length|bytes_\w+)")


class Custom(Parser):
    def __init__(self, log_format: str, mapped: Mapping[str, str]) -> None:
        template = _template(log_format)
        variables = [one or other for one, other in _VARIABLE.findall(template)]
        if not variables:
            raise InputError(
                f"log_format: {quote(log_format)} has no variables. Give nginx's format string, in single quotes so "
                "that the shell leaves each $ alone; other formats are told from the content."
            )
        self._chosen = choose_fields("log_format", dict.fromkeys(variables), USUAL, mapped)
        if "request" in self._chosen and self._chosen.get("url") == "uri" and "url" not in mapped:
            del self._chosen["url"]  # $uri is the path after rewrites; $request is what the client asked for.
        self._pattern = _pattern(template, set(self._chosen.values()))
        self._json_escaped = "escape=json" in log_format

    def parse(self, block: Block) -> pl.DataFrame:
        fields = {field: pl.col(f"v_{name}") for field, name in self._chosen.items()}
        if self._json_escaped:
            fields = {field: value.str.replace_all(r'\\(["\\])', "${1}") for field, value in fields.items()}
        return by_regex(block.lines, self._pattern).select(block.numbers(), "readable", **fields)


def _template(log_format: str) -> str:
    """The format string itself, from that or from the whole directive as it stands in nginx.conf."""
    text = log_format.strip()
    if text.startswith(("log_format", "'")):
        text = "".join(one or other for one, other in _STRING.findall(text))
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), text)


def _pattern(template: str, wanted: set[str]) -> str:
    pattern, end = "^", 0
    for variable in _VARIABLE.finditer(template):
        name = variable[1] or variable[2]
        pattern += pl.escape_regex(template[end : variable.start()])
        end = variable.end()
        if template[variable.start() - 1 : variable.start()] == '"' == template[end : end + 1]:
            shape = r'(?:[^"\\]|\\.)*'
        else:
            shape = _SHAPES.get(name, _UPSTREAM_LIST if _UPSTREAM_LISTS.fullmatch(name) else ".*?")
            shape = ".*" if shape == ".*?" and end == len(template) else shape
        pattern += f"(?P<v_{name}>{shape})" if name in wanted else f"(?:{shape})"
        wanted = wanted - {name}
    return pattern + pl.escape_regex(template[end:]) + r"(?:\s|$)"
