"""The rule that names a copy, and the title that it is planned and routed by.

formats/logs/urls.py repeats it in Polars, and nginx in naming.lua. One table of cases tests them all.
"""

import re
from typing import Annotated, Literal
from urllib.parse import quote, unquote_to_bytes

from pydantic import BaseModel, ConfigDict, StringConstraints

from cachewright.model.patterns import compiled
from cachewright.model.tenant import HOST, Host

LONGEST_URL = 2000
LONGEST_TITLE = 400  # So that it can be a key of an nginx map.
SIGNATURE = ("md5", "expires")  # The parameters of secure_link.
PLAIN_URL = rf"{HOST}/[!-~]*"
_URL = re.compile(PLAIN_URL)
_NEEDS_NO_ESCAPE = "/!$&'()*+,;=:@"  # In a path, beside what never does.
_MAY_BE_RESPELLED = re.compile(rf"[^{_NEEDS_NO_ESCAPE}?A-Za-z0-9_.~-]|/[/.]")


class Rule(BaseModel):
    model_config = ConfigDict(frozen=True)

    pattern: str
    ttl: float | None = None
    pin: bool = True


class Naming(BaseModel):
    """The scenario's rule for what a URL is called."""

    model_config = ConfigDict(frozen=True)

    query: Literal["keep", "drop"] | tuple[Annotated[str, StringConstraints(pattern=r"^[\w.-]+$")], ...] = "keep"
    strip: str | None = None
    key: str | None = None
    rules: tuple[Rule, ...] = ()


def is_plain_url(url: str) -> bool:
    """Only such a URL is ever pinned: a host, then a path with no space, control or non-ASCII character."""
    return len(url) <= LONGEST_URL and _URL.fullmatch(url) is not None


def plain_spelling(url: str) -> str:
    """Spell a name as all that an origin may take for it are spelled: with no needless escape, slash or dot."""
    if not _MAY_BE_RESPELLED.search(url):
        return url
    host, slash, target = url.partition("/")
    path, mark, query = target.partition("?")
    *folders, last = _plainly_escaped(path).split("/")
    if last in (".", ".."):
        folders.append(last)
        last = ""
    kept = list[str]()
    for folder in folders:
        if folder == "..":
            del kept[-1:]
        elif folder not in ("", "."):
            kept.append(folder)
    return host + slash + "/".join([*kept, last]) + mark + _plainly_escaped(query, "?")


def _plainly_escaped(text: str, also_plain: str = "") -> str:
    return quote(unquote_to_bytes(text.encode("latin-1", "replace")), safe=_NEEDS_NO_ESCAPE + also_plain)


def key_map(key: str) -> tuple[str, str]:
    """Return the regex, and the value that gives the title, for a map of nginx's."""
    regex = compiled("key", key)
    value = "/".join(f"${number + 1}" for number in range(regex.groups or 1))
    return regex.pattern if regex.groups else f"({regex.pattern})", value


def signature_of(host: Host) -> tuple[str, ...]:
    """Return the parameters that sign a host's links."""
    return SIGNATURE if host.auth == "secure_link" else ()


def url_of(host: Host, target: str, naming: Naming) -> str:
    """Name the copy that a path and query ask for: the host, the path less `strip`, and what `query` keeps."""
    path, _, query = target.partition("?")
    if naming.strip is not None:
        path = _without_matches(path, compiled("strip", naming.strip))
    parameters = query.split("&")
    if naming.query == "drop":
        parameters = []
    elif naming.query == "keep":
        parameters = [each for each in parameters if each.partition("=")[0] not in signature_of(host)]
    else:
        parameters = sorted(each for each in parameters if each.partition("=")[0] in naming.query)
    query = "&".join(parameters)
    return host.name + path + ("?" + query if query else "")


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
    return next((rule for rule in naming.rules if compiled("rules", rule.pattern).search(path)), None)


def any_title_of(url: str, key: str | None) -> str:
    """Return the title of a copy's name: the host and the groups of `key`, or else the name itself."""
    host, slash, rest = url.partition("/")
    if key is not None and (match := compiled("key", key).search(slash + rest.partition("?")[0])):
        return "/".join([host, *(match.groups("") or [match[0]])])
    return url


def title_of(url: str, key: str | None) -> str | None:
    """None if no map could hold it."""
    title = any_title_of(url, key)
    return title if is_plain_url(url) and len(title) <= LONGEST_TITLE else None
