"""The index as it is saved, with each copy's names: SQLite finds a purge's copies without looking at the others.

The files are the truth, and an audit corrects this by them. So it is written in batches, and rebuilt if it is damaged.
"""

import re
import sqlite3
import struct
import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cachewright.control.node.storage.copies import Copy, title_id
from cachewright.control.node.storage.index import RECORD, Records, ids_in
from cachewright.control.node.storage.purging import past
from cachewright.control.protocol.orders import Purge
from cachewright.model.arrays import Ints
from cachewright.model.naming import TitleKeys, any_title_of, plain_spelling

FILE = "index.sqlite"
# A title is NULL where it is its URL, and so is a plain spelling.
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS copies (id INTEGER PRIMARY KEY, record BLOB NOT NULL, url TEXT NOT NULL, title TEXT,
        plain_url TEXT, plain_title TEXT);
    CREATE INDEX IF NOT EXISTS by_url ON copies (url);
    CREATE INDEX IF NOT EXISTS by_title ON copies (title) WHERE title IS NOT NULL;
    CREATE INDEX IF NOT EXISTS by_plain_url ON copies (plain_url) WHERE plain_url IS NOT NULL;
    CREATE INDEX IF NOT EXISTS by_plain_title ON copies (plain_title) WHERE plain_title IS NOT NULL;
    CREATE TABLE IF NOT EXISTS shelves (number INTEGER PRIMARY KEY, host TEXT NOT NULL, disk TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS titled_by (key TEXT)"""
_WITH_NAME = " UNION ".join(
    f"SELECT id FROM copies WHERE {name} = :name" for name in ("url", "title", "plain_url", "plain_title")
)
_WITH_PREFIX = " UNION ALL ".join(
    f"SELECT id FROM copies WHERE {name} >= :first AND {name} < :past" for name in ("url", "plain_url")
)
_NAMES_WITH_PREFIX = " UNION ALL ".join(
    f"SELECT id, {name} FROM copies WHERE {name} >= :first AND {name} < :past" for name in ("url", "plain_url")
)
_RECORD = struct.Struct("<QQqIiI")
_ROWS_IN_A_STATEMENT = 150  # Each statement waits its turn for Python's lock, so there are few.
_ROWS_READ_AT_ONCE = 50_000
_SETTINGS = {
    "page_size": 1024,  # Each copy that comes or goes has several pages written, all over the file.
    "locking_mode": "EXCLUSIVE",  # Then there is no shared file to make, so it opens on a full disk too.
    "journal_mode": "WAL",
    "synchronous": "NORMAL",
    "wal_autocheckpoint": 4000,
    "journal_size_limit": 4 << 20,
    "cache_size": -32_000,  # Kilobytes.
}


class Shelf(NamedTuple):
    host: str
    disk: str


class Entry(NamedTuple):
    copy: Copy
    shelf: int
    blocks: int


Changes = dict[int, Entry | None]  # By id; None for a copy that has gone.


class Catalogue:
    """For one thread at a time. Its methods raise sqlite3's errors."""

    def __init__(self, path: Path | str) -> None:
        self._connection = sqlite3.connect(path, check_same_thread=False)
        try:
            for name, value in _SETTINGS.items():
                self._connection.execute(f"PRAGMA {name} = {value}")
            self._connection.executescript(_SCHEMA)
        except sqlite3.Error:
            self._connection.close()
            raise

    def is_built(self) -> bool:
        """Tell whether it has ever had every file. One that was being built from the disks may lack most."""
        return bool(self._connection.execute("PRAGMA user_version").fetchone()[0])

    def mark_built(self) -> None:
        self._connection.execute("PRAGMA user_version = 1")

    def shelves(self) -> list[Shelf]:
        return list(map(Shelf._make, self._connection.execute("SELECT host, disk FROM shelves ORDER BY number")))

    def records_after(self, last_id: int) -> Records:
        """Return the next copies in the order of their ids. There are none after the last."""
        statement = "SELECT record FROM copies WHERE id > ? ORDER BY id LIMIT ?"
        rows = self._connection.execute(statement, (last_id, _ROWS_READ_AT_ONCE))
        return np.frombuffer(b"".join(chain.from_iterable(rows)), RECORD)

    def records(self) -> Iterator[Records]:
        last_id = -1
        while len(records := self.records_after(last_id)):
            yield records
            last_id = int(ids_in(records)[-1])

    def write(self, changes: Changes, shelves: Sequence[Shelf], keys: TitleKeys) -> None:
        """Save the changes, and the shelves that are new. `keys` give the titles."""
        ordered = sorted(changes.items())
        gone = [(copy_id,) for copy_id, entry in ordered if entry is None]
        added = [_row(entry, keys) for _, entry in ordered if entry is not None]
        with self._connection:
            [(known,)] = self._connection.execute("SELECT count(*) FROM shelves")
            numbered = [(number, *shelves[number]) for number in range(known, len(shelves))]
            self._for_each("INSERT INTO shelves VALUES {}", numbered)
            self._for_each("DELETE FROM copies WHERE id IN (VALUES {})", gone)
            self._for_each("INSERT OR REPLACE INTO copies VALUES {}", added)

    def retitle(self, keys: TitleKeys) -> None:
        """Give every copy its title by these keys, unless they have those."""
        if self._connection.execute("SELECT key FROM titled_by").fetchall() == [(keys.stamp,)]:
            return
        self._connection.create_function("title_of", 1, lambda url: url and _unless(any_title_of(url, keys), url))
        with self._connection:
            self._connection.execute("UPDATE copies SET title = title_of(url), plain_title = title_of(plain_url)")
            self._connection.execute("DELETE FROM titled_by")
            self._connection.execute("INSERT INTO titled_by VALUES (?)", [keys.stamp])

    def named_by(self, purges: Mapping[int, Purge]) -> dict[int, Ints]:
        """Return the ids that each purge names. Some may come twice."""
        return {number: np.fromiter(self._ids_named_by(purge), np.int64) for number, purge in purges.items()}

    def with_url(self, url: str) -> list[int]:
        return [copy_id for (copy_id,) in self._connection.execute("SELECT id FROM copies WHERE url = ?", [url])]

    def close(self) -> None:
        self._connection.close()

    def _ids_named_by(self, purge: Purge) -> Iterator[int]:
        for title in purge.titles:
            yield from chain.from_iterable(self._connection.execute(_WITH_NAME, {"name": title}))
        for prefix in set(purge.prefixes):
            bounds = {"first": prefix, "past": past(prefix)}
            yield from chain.from_iterable(self._connection.execute(_WITH_PREFIX, bounds))
        for pattern in purge.patterns:
            regex = re.compile(pattern.regex)
            rows = self._connection.execute(_NAMES_WITH_PREFIX, {"first": pattern.prefix, "past": past(pattern.prefix)})
            yield from (copy_id for copy_id, name in rows if regex.match(name))

    def _for_each(self, statement: str, rows: Sequence[Sequence[object]]) -> None:
        for start in range(0, len(rows), _ROWS_IN_A_STATEMENT):
            some = rows[start : start + _ROWS_IN_A_STATEMENT]
            places = ", ".join([f"({', '.join('?' * len(some[0]))})"] * len(some))
            self._connection.execute(statement.format(places), list(chain.from_iterable(some)))


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def remove_catalogue(folder: Path) -> None:
    for ending in ("", "-wal"):
        (folder / f"{FILE}{ending}").unlink(missing_ok=True)


def _row(entry: Entry, keys: TitleKeys) -> tuple[object, ...]:
    copy = entry.copy
    record = _RECORD.pack(
        *divmod(copy.digest, 2**64), title_id(copy.title), entry.blocks, entry.shelf, int(time.time())
    )
    plain_url = _unless(plain_spelling(copy.url), copy.url)
    plain_title = plain_url and _unless(any_title_of(plain_url, keys), plain_url)
    return copy.id, record, copy.url, _unless(any_title_of(copy.url, keys), copy.url), plain_url, plain_title


def _unless(name: str, usual: str) -> str | None:
    return None if name == usual else name
