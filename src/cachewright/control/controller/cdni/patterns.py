"""A trigger's pattern (RFC 8007 §5.2.4) → the purge of the copies that it matches."""

import re
from itertools import islice

from cachewright.control.controller.cdni.commands import PatternMatch
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.inventory.urls import host_and_target
from cachewright.control.protocol.orders import Pattern, Purge
from cachewright.errors import InputError
from cachewright.model.naming import Naming, plainly_escaped, stripped
from cachewright.model.tenant import Host

MOST_STARS = 8
_PART = re.compile(r"\$[$*?]|\*+|\?|[^$*?]+|\$")
_ONE_CHARACTER = "(?:%[0-9A-Fa-f]{2}|[^/?])"
_QUERY_MARK = "$?"


def without_scheme(pattern: str) -> str:
    return re.sub(r"^[A-Za-z*?]*://", "", pattern.strip())


def purge_matching(match: PatternMatch, deployment: Deployment) -> Purge:
    host, target = host_and_target(without_scheme(match.pattern).replace("#", "%23"), deployment)
    naming = deployment.naming.of(host.name)
    parts = _PART.findall(target)
    query_at = parts.index(_QUERY_MARK) if _QUERY_MARK in parts else len(parts)
    # A copy whose name lacks a part of the query may stand for any, so then all of a path's copies go.
    names_have_queries = naming.query == "keep" and not naming.without and not host.scheme.parameters
    heeds_query = match.match_query_string and names_have_queries
    query = "".join(parts[query_at:]) if heeds_query else ""
    paths = _as_named("".join(parts[:query_at]), naming)
    purges = [_purge_of(host, path + query, match.case_sensitive, heeds_query) for path in paths]
    prefixes = dict.fromkeys(prefix for purge in purges for prefix in purge.prefixes)
    patterns = dict.fromkeys(pattern for purge in purges for pattern in purge.patterns)
    return Purge(prefixes=tuple(prefixes), patterns=tuple(patterns))


def _as_named(path: str, naming: Naming) -> list[str]:
    """Return the patterns for its copies' paths. Any folder with a wildcard may be one that `strip` takes out."""
    path = stripped(path, naming)
    folders = re.finditer(r"/[^/]*[*?][^/]*(?=/)", path) if naming.strip is not None else ()
    return [path, *(path[: folder.start()] + path[folder.end() :] for folder in islice(folders, MOST_STARS))]


def _purge_of(host: Host, pattern: str, is_case_sensitive: bool, heeds_query: bool) -> Purge:
    parts = _PART.findall(pattern)
    if "$" in parts or sum(part.startswith("*") for part in parts) > MOST_STARS:
        raise InputError(f"A pattern may have {MOST_STARS} stars, and a $ only before $, * or ?.")
    if not "".join(parts).startswith("/"):
        raise InputError("The pattern has no path once strip is applied.")
    start = _before_wildcards(parts)
    literal = host.name + "".join(map(_literal, start))
    is_prefix = len(start) == len(parts) - 1 and parts[-1].startswith("*")
    if is_prefix and (is_case_sensitive or start == ["/"]):
        return Purge(prefixes=(literal,))
    regex = re.escape(host.name) + _regex(parts, heeds_query)
    if is_case_sensitive:
        return Purge(patterns=(Pattern(prefix=literal, regex=f"^{regex}"),))
    return Purge(patterns=(Pattern(prefix=f"{host.name}/", regex=f"(?i)^{regex}"),))


def _before_wildcards(parts: list[str]) -> list[str]:
    first = next((place for place, part in enumerate(parts) if part[0] in "*?"), len(parts))
    return parts[:first]


def _literal(part: str) -> str:
    return part[1] if part.startswith("$") else plainly_escaped(part)


def _regex(parts: list[str], heeds_query: bool) -> str:
    """What lies between two stars is taken where it first occurs, so that no pattern makes the matcher backtrack."""
    anything = "." if heeds_query else "[^?]"
    pieces = [""]
    for part in parts:
        if part.startswith("*"):
            pieces.append("")
        else:
            pieces[-1] += _ONE_CHARACTER if part == "?" else re.escape(_literal(part))
    first, *middle = pieces
    last = f"{anything}*{middle.pop()}" if middle else ""
    return (
        first + "".join(f"(?>{anything}*?{piece})" for piece in middle) + last + ("$" if heeds_query else r"(?:\?|$)")
    )
