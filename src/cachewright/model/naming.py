"""The rule that names a copy, and the title that it is planned and routed by.

formats/logs/urls.py repeats it in Polars, and nginx in naming.lua. One table of cases tests them all.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal
from urllib.parse import quote, unquote_to_bytes

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from cachewright.model.patterns import compiled
from cachewright.model.tenant import HOST, Host, host_of

LONGEST_URL = 2000
LONGEST_TITLE = 400  # So that it can be a key of an nginx map.
PLAYER_REPORT = "CMCD"  # It differs for each viewer, so it is in a name only if `query` lists it.
LOW_LATENCY = "_HLS_"  # How the parameters begin that choose a playlist's version, and so are in every name.
TOKEN_IN_PATH = "[;&]{}=[A-Za-z0-9._-]*"
PLAIN_URL = rf"{HOST}/[!-~]*"
_URL = re.compile(PLAIN_URL)
_NEEDS_NO_ESCAPE = "/!$&'()*+,;=:@"  # In a path, beside what never does.
_MAY_BE_RESPELLED = re.compile(rf"[^{_NEEDS_NO_ESCAPE}?A-Za-z0-9_.~-]|/[/.]")


Query = str | tuple[str, ...]  # `keep`, `drop`, the names to keep, or each after a minus, those to drop.
_Parameters = tuple[Annotated[str, StringConstraints(pattern=r"^[\w.-]+$")], ...]


class Rule(BaseModel):
    model_config = ConfigDict(frozen=True)

    pattern: str
    ttl: float | None = None
    pin: bool = True


@dataclass(frozen=True)
class TitleKeys:
    """The scenario's `key`, and those of the hosts that have their own."""

    usual: str | None = None
    by_host: Mapping[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.usual is not None or bool(self.by_host)

    @property
    def stamp(self) -> str | None:
        """What is stored beside titles, to tell whether they were made by these keys."""
        return json.dumps([self.usual, sorted(self.by_host.items())]) if self.by_host else self.usual


class Naming(BaseModel):
    """The scenario's rule for what a URL is called."""

    model_config = ConfigDict(frozen=True)

    query: Literal["keep", "drop"] | _Parameters = "keep"
    without: _Parameters = ()  # What a query that is kept loses.
    strip: str | None = None
    key: str | None = None
    rules: tuple[Rule, ...] = ()
    by_host: dict[str, "Naming"] = Field(default_factory=dict)  # The whole rule of each host that has its own.

    def of(self, host: str) -> "Naming":
        return self.by_host.get(host, self)

    @property
    def keys(self) -> TitleKeys:
        by_host = {host: own.key for host, own in self.by_host.items() if own.key and own.key != self.key}
        return TitleKeys(self.key, by_host)


def kept_and_dropped(query: Query) -> tuple[Query, tuple[str, ...]]:
    """Return `keep` and the names after the minus signs, or else the query as it is and no names."""
    if isinstance(query, str) or not query[0].startswith("-"):
        return query, ()
    return "keep", tuple(name.removeprefix("-") for name in query)


def is_plain_url(url: str) -> bool:
    """Only such a URL is ever pinned: a host, then a path with no space, control or non-ASCII character."""
    return len(url) <= LONGEST_URL and _URL.fullmatch(url) is not None


def plain_spelling(url: str) -> str:
    """Spell a name as all that an origin may take for it are spelled: with no needless escape, slash or dot."""
    if not _MAY_BE_RESPELLED.search(url):
        return url
    host, slash, target = url.partition("/")
    path, mark, query = target.partition("?")
    *folders, last = plainly_escaped(path).split("/")
    if last in (".", ".."):
        folders.append(last)
        last = ""
    kept = list[str]()
    for folder in folders:
        if folder == "..":
            del kept[-1:]
        elif folder not in ("", "."):
            kept.append(folder)
    return host + slash + "/".join([*kept, last]) + mark + plainly_escaped(query, "?")


def plainly_escaped(text: str, also_plain: str = "") -> str:
    return quote(unquote_to_bytes(text.encode("latin-1", "replace")), safe=_NEEDS_NO_ESCAPE + also_plain)


def key_map(key: str) -> tuple[str, str]:
    """Return the regex, and the value that gives the title, for a map of nginx's."""
    regex = compiled("key", key)
    value = "/".join(f"${number + 1}" for number in range(regex.groups or 1))
    return regex.pattern if regex.groups else f"({regex.pattern})", value


def url_of(host: Host, target: str, naming: Naming) -> str:
    """Name the copy that a path and query ask for: the host, the path less `strip`, and what `query` keeps."""
    naming = naming.of(host.name)
    if host.scheme.in_path:
        target = re.sub(TOKEN_IN_PATH.format(host.scheme.in_path), "", target)
    path, _, query = target.partition("?")
    path = stripped(path, naming)
    kept = [each for each in query.split("&") if _is_kept(each.partition("=")[0], naming, host.scheme.parameters)]
    query = "&".join(kept if naming.query == "keep" else sorted(kept))
    return host.name + path + ("?" + query if query else "")


def stripped(path: str, naming: Naming) -> str:
    return path if naming.strip is None else _without_matches(path, compiled("strip", naming.strip))


def _is_kept(parameter: str, naming: Naming, signature: tuple[str, ...]) -> bool:
    if parameter.startswith(LOW_LATENCY):
        return True
    if naming.query == "keep":
        return parameter not in (*signature, *naming.without, PLAYER_REPORT)
    return naming.query != "drop" and parameter in naming.query and parameter not in signature


def _without_matches(path: str, regex: re.Pattern[str]) -> str:
    """Remove every match. After an empty one, `regex.sub` would try the same place again; Polars and nginx move on."""
    kept, position = "", 0
    while position < len(path) and (match := regex.search(path, position)):
        resume = max(match.end(), match.start() + 1)
        kept += path[position : match.start()] + path[match.end() : resume]
        position = resume
    return kept + path[position:]


def rule_for(url: str, naming: Naming) -> Rule | None:
    """Return the first rule that matches a name's path."""
    path = "/" + url.partition("/")[2].partition("?")[0]
    rules = naming.of(host_of(url)).rules
    return next((rule for rule in rules if compiled("rules", rule.pattern).search(path)), None)


def any_title_of(url: str, keys: TitleKeys) -> str:
    """Return the title of a copy's name: the host and the groups of `key`, or else the name itself."""
    host, slash, rest = url.partition("/")
    key = keys.by_host.get(host, keys.usual)
    if key is not None and (match := compiled("key", key).search(slash + rest.partition("?")[0])):
        return "/".join([host, *(match.groups("") or [match[0]])])
    return url


def title_of(url: str, keys: TitleKeys) -> str | None:
    """None if no map could hold it."""
    title = any_title_of(url, keys)
    return title if is_plain_url(url) and len(title) <= LONGEST_TITLE else None
