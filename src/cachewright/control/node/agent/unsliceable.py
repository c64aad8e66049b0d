"""Warnings for the origins whose ranges can't be sliced. The reasons are those of lua/cachewright/unsliceable.lua."""

from collections.abc import Iterable, Iterator, Mapping

from cachewright.model.tenant import Host

_REASONS = {
    "ignored": "it answers a range with the whole file",
    "wrong": "its 206 responses don't hold the range that was asked for",
    "chunked": "its 206 responses have no Content-Length to check them by",
    "refused": "it refuses a range that goes past a file's end",
    "short": "it sends less than the range that was asked for",
    "encoded": "it compresses ranges",
    "weak-etag": "its ETags are weak",
    "no-validator": "it sends no ETag or Last-Modified that tells versions apart",
    "unsteady": "a file's ETag or Last-Modified differs from one response to the next, as in a farm",
    "no-length": "its Content-Range doesn't give the file's length",
    "grows": "a file is growing",
}
_FALLBACKS = {
    "whole": "fetched whole",
    "part": "fetched by each viewer's own range",
    "either": "fetched whole, or by the viewer's own range if that is far from the start",
}


def about_unsliceable(lines: Iterable[str], hosts: Mapping[str, Host]) -> Iterator[str]:
    """Each line is a host, a reason and a fallback. A worker of an earlier release answers something else."""
    faults = (fields for fields in map(str.split, lines) if len(fields) == 3)
    for name, reason, fallback in sorted(faults):
        if name in hosts:
            yield (
                f"The origin {hosts[name].origin} of {name} has ranges that can't be sliced: "
                f"{_REASONS.get(reason, reason)}. Such a file is {_FALLBACKS[fallback]}. "
                "Slices are tried again after ten minutes."
            )
