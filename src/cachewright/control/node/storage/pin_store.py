"""The agent's record of its pins, kept true to the files."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import Any, Protocol

from cachewright.control.node.storage.cache_files import path_of, paths_in
from cachewright.control.node.storage.disks import Disk, Disks
from cachewright.control.node.storage.purging import Purger, past
from cachewright.control.protocol.orders import Orders, pools_by_host
from cachewright.model.naming import TitleKeys, any_title_of, plain_spelling
from cachewright.model.tenant import host_of


class Record(Protocol):
    def rows(self, statement: str, *values: object) -> list[Any]: ...

    def insert(self, statement: str, rows: list[Any]) -> None: ...


class PinStore:
    def __init__(self, record: Record, disks: Disks, levels: int) -> None:
        self._record = record
        self.disks = disks
        self.levels = levels
        self._lock = Lock()
        # Title → URL → length. Each file was checked. A change replaces it whole, so any thread may read it.
        self.files: dict[str, dict[str, int]] = {}
        for url, title, length in record.rows("SELECT url, title, length FROM pins"):
            self.files.setdefault(title, {})[url] = length
        self._on_disk = defaultdict[str, dict[str, int]](dict)  # Disk → URL → length, from the first audit on.
        self.refusing = set[str]()  # The disks that wouldn't let a file go, since this was last cleared.
        self._names: list[tuple[str, str, str]] | None = None  # In order: each name of a pin, its title and its URL.

    def used_by_pool(self, orders: Orders) -> dict[str, float]:
        """Total the pins' bytes. Those of a host that is gone go under its own name."""
        pools = pools_by_host(orders.tenants)
        used = defaultdict[str, float](float)
        for host, size in self.bytes_by_host().items():
            used[pools.get(host, host)] += size
        return used

    def bytes_by_host(self) -> dict[str, float]:
        used = defaultdict[str, float](float)
        for title, files in self.files.items():
            used[host_of(title)] += sum(files.values())
        return used

    def bytes_by_disk(self) -> Counter[str]:
        with self._lock:
            return Counter({disk: sum(lengths.values()) for disk, lengths in self._on_disk.items()})

    def files_on(self, disk: Disk) -> int:
        return len(self._on_disk.get(disk.name, ()))

    def path_on(self, disk: Disk, url: str) -> Path:
        return path_of(disk.pins, url, self.levels)

    def find(self, url: str) -> tuple[Disk, int] | None:
        """Return the disk that has a URL's file, and its size."""
        for disk in self.disks.usable:
            with suppress(OSError):
                return disk, self.path_on(disk, url).stat().st_size
        return None

    def add(self, title: str, lengths: dict[str, int], disk_of: Mapping[str, Disk]) -> None:
        with self._lock:
            rows = [(url, title, length) for url, length in lengths.items()]
            self._record.insert("INSERT OR REPLACE INTO pins VALUES (?, ?, ?)", rows)
            self.files = self.files | {title: self.files.get(title, {}) | lengths}
            self._names = None
            for url, length in lengths.items():
                self._on_disk[disk_of[url].name][url] = length

    def remove(self, titles: Iterable[str]) -> None:
        self.remove_files({title: self.files.get(title, ()) for title in titles})

    def remove_files(self, urls_by_title: Mapping[str, Collection[str]]) -> None:
        """The record goes first: a file without one is only litter, which `audit` clears."""
        if not (urls := [url for own in urls_by_title.values() for url in own]):
            return
        with self._lock:
            self._record.insert("DELETE FROM pins WHERE url = ?", [(url,) for url in urls])
            files = dict(self.files)
            for title, own in urls_by_title.items():
                if kept := {url: length for url, length in files.pop(title, {}).items() if url not in own}:
                    files[title] = kept
            self.files = files
            for lengths in self._on_disk.values():
                for url in urls:
                    lengths.pop(url, None)
        self.delete_files(urls)

    def delete_files(self, urls: Iterable[str]) -> None:
        for url in urls:
            for disk in self.disks.usable:
                try:
                    self.path_on(disk, url).unlink(missing_ok=True)
                except OSError:
                    self.refusing.add(disk.name)

    def delete_unfinished(self, urls: Collection[str]) -> None:
        """nginx goes on with a fill that the agent has hung up on, and would put its file in place."""
        wanted = {self.path_on(disk, url) for url in urls for disk in self.disks.usable}
        for folder in {path.parent for path in wanted}:
            with suppress(OSError):
                for path in folder.glob("*.*"):
                    if path.with_suffix("") in wanted:
                        path.unlink(missing_ok=True)

    def purge(self, purger: Purger) -> Counter[int]:
        """Remove the pins that it names. Returns how many files each purge removed."""
        purge_of: dict[tuple[str, str], int] = {}
        for number, purge in purger.purges.items():
            ranges = [*((title, title + " ") for title in purge.titles), *((it, past(it)) for it in purge.all_prefixes)]
            for title, url in self._named_within(ranges, purger.keys):
                if title in purge.titles or purger.names(number, url):
                    purge_of.setdefault((title, url), number)
        removed = Counter(number for (_, url), number in purge_of.items() if self.find(url))
        urls_by_title = defaultdict[str, set[str]](set)
        for title, url in purge_of:
            urls_by_title[title].add(url)
        self.remove_files(urls_by_title)
        return removed

    def audit(self) -> None:
        """Forget the files that are lost, and delete what a broken-off fill left. No fill may run meanwhile."""
        pins = self.files
        unseen = {path_of(Path(), url, self.levels).name: (title, url) for title in pins for url in pins[title]}
        on_disk = defaultdict[str, dict[str, int]](dict)
        for disk in self.disks.usable:
            for path in paths_in(disk.pins):
                if path.name in unseen:
                    title, url = unseen.pop(path.name)
                    on_disk[disk.name][url] = pins[title][url]
                elif "." not in path.name:
                    path.unlink(missing_ok=True)
        self._on_disk = on_disk
        lost = defaultdict[str, set[str]](set)
        for title, url in unseen.values():
            lost[title].add(url)
        self.remove_files(lost)

    def _named_within(self, ranges: Iterable[tuple[str, str]], keys: TitleKeys) -> Iterator[tuple[str, str]]:
        """Give the title and the URL of each pin that has a name in one of these ranges."""
        with self._lock:
            names = self._names = self._names or sorted(_names_of(self.files, keys))
        for first, beyond in ranges:
            for _, title, url in names[bisect_left(names, (first,)) : bisect_left(names, (beyond,))]:
                if url in self.files.get(title, ()):
                    yield title, url


def _names_of(files: Mapping[str, Iterable[str]], keys: TitleKeys) -> Iterator[tuple[str, str, str]]:
    for title, urls in files.items():
        for url in urls:
            plain = plain_spelling(url)
            for name in {url, title, plain, any_title_of(plain, keys)}:
                yield name, title, url
