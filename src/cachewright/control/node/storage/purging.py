"""Which files a purge names: pins, slices, variants and errors alike, however their URLs are spelled."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from cachewright.control.node.storage.cache_files import cache_files
from cachewright.control.protocol.orders import Purge
from cachewright.model.naming import TitleKeys, any_title_of, plain_spelling


class Purger:
    def __init__(self, purges: Mapping[int, Purge], keys: TitleKeys) -> None:
        self.purges = dict(sorted(purges.items()))
        self.keys = keys

    def purge_of(self, url: str) -> int | None:
        """Return the number of the first that names it."""
        spellings, titles = self._names_of(url)
        return next((number for number, purge in self.purges.items() if _names(purge, spellings, titles)), None)

    def names(self, number: int, url: str) -> bool:
        return _names(self.purges[number], *self._names_of(url))

    def search(self, folder: Path) -> Counter[int]:
        """Open every file of a folder that has no index, and return how many each purge removed.

        Unfinished ones go too, so that they can't be finished.
        """
        removed = Counter[int]()
        for file in cache_files(folder):
            if (number := self.purge_of(file.url)) is not None:
                file.remove()
                removed[number] += not file.is_unfinished
        return removed

    def _names_of(self, url: str) -> tuple[set[str], set[str]]:
        """Return a URL as it is spelled and plainly, and then those with their titles."""
        spellings = {url, plain_spelling(url)}
        return spellings, spellings | {any_title_of(spelled, self.keys) for spelled in spellings}


def _names(purge: Purge, spellings: set[str], titles: set[str]) -> bool:
    if not titles.isdisjoint(purge.titles) or any(spelled.startswith(purge.prefixes) for spelled in spellings):
        return True
    return any(re.match(pattern.regex, spelled) for pattern in purge.patterns for spelled in spellings)


def past(prefix: str) -> str:
    """Return the first text that sorts after all that start with a prefix."""
    return prefix[:-1] + chr(ord(prefix[-1]) + 1)
