"""A scenario's regular expressions, in the syntax that Polars, Python and nginx all read alike."""

import re
from functools import lru_cache

from cachewright.errors import InputError, quote

_MOST_GROUPS = 9
_LONGEST_OF_A_TENANT = 500
_POSIX_CLASSES = {
    "alnum": "0-9A-Za-z",
    "alpha": "A-Za-z",
    "ascii": r"\x00-\x7f",
    "blank": r"\t\x20",
    "cntrl": r"\x00-\x1f\x7f",
    "digit": "0-9",
    "graph": r"\x21-\x7e",
    "lower": "a-z",
    "print": r"\x20-\x7e",
    "punct": r"\x21-\x2f\x3a-\x40\x5b-\x60\x7b-\x7e",
    "space": r"\t-\r\x20",
    "upper": "A-Z",
    "word": r"\w",
    "xdigit": "0-9A-Fa-f",
}
_ESCAPE = r"\\(?:[dDwWsStnrf]|x[0-9A-Fa-f]{2}|[^0-9A-Za-z<>])"
_IN_CLASS = rf"\[:[a-z]+:\]|{_ESCAPE}|(?!&&|--|~~)[^][\\]"
# One step through a pattern. Whatever isn't here means something else to one of the three, or nothing.
_TOKEN = re.compile(
    rf"""(?P<set>\[(?!:[a-z]+:\])\^?\]?(?:{_IN_CLASS})*+\])
    | (?P<named>\(\?P?<[A-Za-z_]\w*>) | \(\?[imsx]*(?:-[imsx]+)?[:)] | \((?!\?)
    | (?:[*+?]|\{{[0-9]+(?:,[0-9]*)?\}})\??+(?![*+?{{])
    | (?P<end>\\z) | \\[AB] | \\b(?!\{{) | {_ESCAPE} | [^[(*+?{{\\]""",
    re.VERBOSE | re.DOTALL,
)


def portable(pattern: str) -> str:
    """Raises ValueError, with the part that has no one meaning."""
    parts, position = [], 0
    while position < len(pattern):
        if (token := _TOKEN.match(pattern, position)) is None:
            raise ValueError(f"what begins at {quote(pattern[position:], 12)} means something else there")
        parts.append(_respelled(token))
        position = token.end()
    return "".join(parts)


def _respelled(token: re.Match[str]) -> str:
    if token["set"]:
        return re.sub(r"\\.|\[:([a-z]+):\]", _class_members, token[0])
    if token["named"]:
        return "("  # In nginx, a named group would set a variable of that name.
    return "$" if token["end"] else token[0]


def _class_members(found: re.Match[str]) -> str:
    if found[1] and found[1] not in _POSIX_CLASSES:
        raise ValueError(f"there is no class {found[0]}")
    return _POSIX_CLASSES[found[1]] if found[1] else found[0]


def checked_for_stalls(pattern: str) -> str:
    """Return a tenant's pattern. Raises ValueError if it isn't portable, or may take exponential time."""
    try:
        groups = re.compile(portable(pattern), re.ASCII).groups
    except (re.error, ValueError) as error:
        raise ValueError(f"is not a regular expression that nginx can be given: {error}") from None
    if len(pattern) > _LONGEST_OF_A_TENANT or groups > _MOST_GROUPS:
        raise ValueError(f"has over {_LONGEST_OF_A_TENANT} characters, or over {_MOST_GROUPS} groups. Shorten it")
    has_choice = [False]  # For the pattern, and for each group that is open: whether it can match in several ways.
    follows_a_choice = False
    for token in (found[0] for found in _TOKEN.finditer(pattern)):
        if follows_a_choice and token[0] in "*+{":
            raise ValueError("repeats a group that has a repeat or a | in it, which a URL could stall. Write it flat")
        follows_a_choice = token == ")" and has_choice.pop()
        if token[0] == "(" and not token.endswith(")"):
            has_choice.append(False)
        else:
            has_choice[-1] |= follows_a_choice or token[0] in "*+?{|"
    return pattern


@lru_cache(4096)
def compiled(what: str, pattern: str) -> re.Pattern[str]:
    try:
        regex = re.compile(portable(pattern), re.ASCII)
    except (re.error, ValueError) as error:
        raise InputError(f"{what} = {quote(pattern)} can't be given to nginx: {error}. Use plainer syntax.") from None
    if regex.groups > _MOST_GROUPS and what == "key":
        raise InputError(f"key has {regex.groups} groups, and nginx takes at most {_MOST_GROUPS}.")
    return regex
