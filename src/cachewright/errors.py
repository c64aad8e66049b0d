"""The errors that callers can catch, and the wording that their messages share."""

import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice


class CachewrightError(Exception):
    """A failure that cachewright can explain."""


class InputError(CachewrightError, ValueError):
    """Bad input. The message names the file, the line or key, the value and the fix."""


def printable(text: object) -> str:
    """Control characters could move the cursor or reverse the text around them, so they are spelled out."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs", "Zl", "Zp") else char for char in text
    )


def quote(value: object, limit: int = 80) -> str:
    """A user's value as it goes into a message: quoted, short, and without control characters."""
    text = str(value)
    return repr(text if len(text) <= limit else text[:limit] + "…")


def some(names: Iterable[object], limit: int = 5) -> str:
    """The first few names, and how many more there are."""
    listed = list(names)
    shown = ", ".join(quote(name) for name in listed[:limit])
    return shown if len(listed) <= limit else f"{shown} and {len(listed) - limit:,} more"


def suggest(name: str, known: Iterable[str], cutoff: float = 0.5) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists some."""
    by_folded = {other.casefold(): other for other in islice(known, 20_000)}
    if nearest := get_close_matches(name[:200].casefold(), by_folded, n=1, cutoff=cutoff):
        return f"Did you mean {quote(by_folded[nearest[0]])}?"
    return f"Use one of {some(by_folded.values(), 12)}." if by_folded else "There are none."
