"""The agent's record of its pins, kept true to the files."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from threading import Lock

from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.cache_files import paths_in
from cachewright.control.protocol.orders import Orders, pools_by_host
from cachewright.formats.database import Database
from cachewright.model.tenant import host_of


class PinStore:
    def __init__(self, database: Database, nginx: Nginx) -> None:
        self._database = database
        self._nginx = nginx
        self._lock = Lock()
        # Title → URL → length. Each file was checked. A change replaces it whole, so any thread may read it.
        self.files: dict[str, dict[str, int]] = {}
        for url, title, length in database.rows("SELECT url, title, length FROM pins"):
            self.files.setdefault(title, {})[url] = length

    def used_by_pool(self, orders: Orders) -> dict[str, float]:
        """Total the pins' bytes. Those of a host that is gone go under its own name."""
        pools = pools_by_host(orders.tenants)
        used = defaultdict[str, float](float)
        for title, files in self.files.items():
            used[pools.get(host_of(title), host_of(title))] += sum(files.values())
        return used

    def add(self, title: str, lengths: dict[str, int]) -> None:
        with self._lock:
            rows = [(url, title, length) for url, length in lengths.items()]
            self._database.insert("INSERT OR REPLACE INTO pins VALUES (?, ?, ?)", rows)
            self.files = self.files | {title: self.files.get(title, {}) | lengths}

    def remove(self, titles: Iterable[str]) -> None:
        self.remove_files({url for title in titles for url in self.files.get(title, ())})

    def remove_files(self, urls: Collection[str]) -> None:
        """The record goes first: a file without one is only litter, which `audit` clears."""
        if not urls:
            return
        with self._lock:
            self._database.insert("DELETE FROM pins WHERE url = ?", [(url,) for url in urls])
            kept = {title: _without(files, urls) for title, files in self.files.items()}
            self.files = {title: files for title, files in kept.items() if files}
        self.delete_files(urls)

    def delete_files(self, urls: Iterable[str]) -> None:
        for url in urls:
            self._nginx.file_of("pins", url).unlink(missing_ok=True)

    def audit(self) -> None:
        """Forget the files that are lost, and delete what a broken-off fill left. No fill may run meanwhile."""
        on_disk = {path.name: path for path in paths_in(self._nginx.folder / "pins") if "." not in path.name}
        urls = {self._nginx.file_of("pins", url).name: url for files in self.files.values() for url in files}
        self.remove_files({urls[name] for name in urls.keys() - on_disk.keys()})
        for name in on_disk.keys() - urls.keys():
            on_disk[name].unlink(missing_ok=True)


def _without(files: dict[str, int], urls: Collection[str]) -> dict[str, int]:
    return {url: length for url, length in files.items() if url not in urls}
