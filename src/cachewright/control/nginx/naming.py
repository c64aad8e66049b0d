"""The scenario's patterns as nginx takes them, and the titles that it makes with them."""

import re
from functools import lru_cache

from cachewright.control.protocol import LONGEST_TITLE, is_plain_url
from cachewright.errors import InputError, quote

_MOST_GROUPS = 9


def for_nginx(pattern: str) -> str:
    """In nginx, a named group would set a variable of that name."""
    return re.sub(r"(?<!\\)\(\?P?<[A-Za-z_]\w*>", "(", pattern)


@lru_cache
def compiled(what: str, pattern: str) -> re.Pattern[str]:
    try:
        regex = re.compile(for_nginx(pattern), re.ASCII)
    except re.error as error:
        raise InputError(f"{what} = {quote(pattern)} can't be given to nginx ({error}). Use plainer syntax.") from None
    if regex.groups > _MOST_GROUPS and what == "key":
        raise InputError(f"key has {regex.groups} groups, and nginx takes at most {_MOST_GROUPS}.")
    return regex


def key_map(key: str) -> tuple[str, str]:
    """The regex, and the value that gives the title."""
    groups = compiled("key", key).groups
    return for_nginx(key if groups else f"({key})"), "/".join(f"${number + 1}" for number in range(groups or 1))


def title_of(url: str, key: str | None) -> str | None:
    """What `$cw_title` is for this URL; None if no map could hold it."""
    if not is_plain_url(url):
        return None
    host, slash, rest = url.partition("/")
    if key is not None and (match := compiled("key", key).search(slash + rest.partition("?")[0])):
        url = "/".join([host, *(match.groups("") or [match[0]])])
    return url if len(url) <= LONGEST_TITLE else None
