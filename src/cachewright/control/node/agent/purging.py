"""Removing every stored response that a purge names: pins, slices, variants and errors alike."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.cache_files import cache_files
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.protocol.orders import Purge
from cachewright.model.naming import any_title_of, plain_spelling


class Purger:
    def __init__(self, purges: Mapping[int, Purge], key: str | None) -> None:
        self._purges = sorted(purges.items())
        self._key = key

    def purge_of(self, url: str) -> int | None:
        """Return the number of the first that names it, as it is spelled or plainly."""
        spellings = {url, plain_spelling(url)}
        titles = spellings | {any_title_of(spelled, self._key) for spelled in spellings}
        for number, purge in self._purges:
            if not titles.isdisjoint(purge.titles) or any(spelled.startswith(purge.prefixes) for spelled in spellings):
                return number
        return None

    def names_any(self, keys: Iterable[str]) -> bool:
        return any(self.purge_of(key.partition(" ")[0]) for key in keys)

    def remove(self, nginx: Nginx, pins: PinStore) -> dict[int, int]:
        """Returns the number of files that each removed. Unfinished ones go too, so that they can't be finished."""
        removed = Counter(dict.fromkeys((number for number, _ in self._purges), 0))
        pinned = dict(self._pinned(pins))
        removed.update(number for url, number in pinned.items() if nginx.file_of("pins", url).exists())
        pins.remove_files(pinned)
        for zone in ("pins", "reactive"):
            for file in cache_files(nginx.folder / zone):
                if (number := self.purge_of(file.url)) is not None:
                    file.remove()
                    removed[number] += not file.is_unfinished
        return removed

    def _pinned(self, pins: PinStore) -> Iterator[tuple[str, int]]:
        for title, urls in pins.files.items():
            of_title = next((number for number, purge in self._purges if title in purge.titles), None)
            for url in urls:
                if (number := of_title or self.purge_of(url)) is not None:
                    yield url, number
