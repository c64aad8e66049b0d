"""The agent's record of its pins, kept true to the files."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.cache_files import paths_in
from cachewright.formats.database import Database


class PinStore:
    def __init__(self, database: Database, nginx: Nginx) -> None:
        self._database, self._nginx = database, nginx
        self.files: dict[str, dict[str, int]] = defaultdict(dict)  # Title → URL → length. Each file was checked.
        for url, title, length in database.rows("SELECT url, title, length FROM pins"):
            self.files[title][url] = length

    def add(self, title: str, lengths: dict[str, int]) -> None:
        self._database.insert(
            "INSERT OR REPLACE INTO pins VALUES (?, ?, ?)", [(url, title, n) for url, n in lengths.items()]
        )
        self.files[title] |= lengths

    def remove(self, titles: Iterable[str]) -> None:
        """The record goes first: a file without one is only litter, which `audit` clears."""
        titles = [title for title in titles if title in self.files]
        self._database.insert("DELETE FROM pins WHERE title = ?", [(title,) for title in titles])
        for title in titles:
            self.delete_files(self.files.pop(title))

    def remove_files(self, urls: Collection[str]) -> None:
        """The rest of their titles stays."""
        self._database.insert("DELETE FROM pins WHERE url = ?", [(url,) for url in urls])
        for title, files in list(self.files.items()) if urls else ():
            self.files[title] = {url: length for url, length in files.items() if url not in urls}
            if not self.files[title]:
                del self.files[title]
        self.delete_files(urls)

    def delete_files(self, urls: Iterable[str]) -> None:
        for url in urls:
            self._nginx.file_of("pins", url).unlink(missing_ok=True)

    def audit(self) -> None:
        """Forget the files that are lost, and delete what a broken-off fill left."""
        on_disk = {path.name: path for path in paths_in(self._nginx.folder / "pins") if "." not in path.name}
        urls = {self._nginx.file_of("pins", url).name: url for files in self.files.values() for url in files}
        self.remove_files({urls[name] for name in urls.keys() - on_disk.keys()})
        for name in on_disk.keys() - urls.keys():
            on_disk[name].unlink(missing_ok=True)
