"""What commands say while they work and when they end. Only results go to stdout."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from cachewright.errors import printable
from cachewright.model.notices import Notice


@contextmanager
def status(text: str) -> Iterator[Callable[[str], None]]:
    """A line of progress on stderr, only on a terminal. Yields a function that changes its text."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(text)) as line:
        yield lambda text: line.update(Text(text))


def say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def say_notices(notices: Iterable[Notice]) -> None:
    for level, text in notices:
        say(f"{level}: {text}")
