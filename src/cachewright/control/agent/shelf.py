"""The agent's record of its pins, kept true to the files."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from cachewright.control.database import Database
from cachewright.control.nginx.process import Nginx

_HEADER_BYTES = 16_384


class Shelf:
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

    def delete_files(self, urls: Iterable[str]) -> None:
        for url in urls:
            self._nginx.file_of("pins", url).unlink(missing_ok=True)

    def audit(self) -> None:
        """Drop each title that has lost a file, and delete what a broken-off fill left."""
        on_disk = {path.name: path for path in self._nginx.files("pins") if "." not in path.name}
        names = {title: [self._nginx.file_of("pins", url).name for url in urls] for title, urls in self.files.items()}
        self.remove([title for title, own in names.items() if not all(name in on_disk for name in own)])
        for name in on_disk.keys() - {name for own in names.values() for name in own}:
            on_disk[name].unlink(missing_ok=True)

    def purge(self, titles: Collection[str]) -> None:
        """Every stored response has its title in a header, so even slices and unreported URLs are found."""
        self.remove(titles)
        wanted = {title.encode() for title in titles}
        for path in self._nginx.files("reactive"):
            with suppress(FileNotFoundError):
                if _title_in(path) in wanted:
                    path.unlink()


def _title_in(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES).partition(b"\r\nX-Cachewright-Title: ")[2].partition(b"\r\n")[0]
