"""SQLite files with a schema version."""

import fcntl
import json
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from threading import RLock
from typing import Any

from cachewright.errors import CachewrightError, InputError

_LOG_KEPT = 4 << 20  # Bytes of the write-ahead log, once a large write has reached the database.


def back_up(path: Path, copy: Path) -> None:
    """As it was at one moment, even while another process writes to it. The copy appears whole or not at all."""
    if not path.is_file():
        raise InputError(f"There is no {path} to back up. Name the state folder.")
    if copy.is_dir() or copy.resolve() in (Path(f"{path.resolve()}{end}") for end in ("", "-wal", "-shm")):
        raise InputError(f"{copy} is a folder, or the database itself. Name a file for the backup.")
    if not copy.parent.is_dir():
        raise InputError(f"There is no folder {copy.parent} for the backup. Make it, or name another.")
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=copy.parent) as stage:
        (partial := Path(stage) / copy.name).touch(mode=0o600)
        try:
            with closing(sqlite3.connect(path)) as connection:
                connection.execute("VACUUM INTO ?", [str(partial)])
        except sqlite3.Error as error:
            raise CachewrightError(f"{path} can't be backed up to {copy}: {error}.") from None
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(copy)


class Database:
    """`migrations[n]` takes the schema from version n to n + 1, after a backup. Add to them; never change one."""

    def __init__(self, path: Path, migrations: list[str]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)
        self._guard, self._lock = RLock(), path.with_suffix(".lock").open("w")
        self._connection = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
        try:
            self._open(path, migrations)
        except BaseException:
            self.close()
            raise

    def _open(self, path: Path, migrations: list[str]) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            version = self.rows("PRAGMA user_version")[0][0]
        except BlockingIOError:
            raise InputError(f"{path} is in use by another cachewright. Stop that, or choose another folder.") from None
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path} can't be read ({error}). Restore it, or choose another folder.") from None
        if version > len(migrations):
            raise InputError(f"{path} is from a newer cachewright (schema {version}). Upgrade to use it.")
        if 0 < version < len(migrations):
            back_up(path, path.with_suffix(f".schema{version}.sqlite"))
        self.rows("PRAGMA journal_mode = WAL")
        self.rows(f"PRAGMA journal_size_limit = {_LOG_KEPT}")
        for number, script in enumerate(migrations[version:], start=version + 1):
            self._connection.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")

    def rows(self, statement: str, *values: object) -> list[Any]:
        with self._guard:
            try:
                return self._connection.execute(statement, values).fetchall()
            except sqlite3.OperationalError as error:
                raise CachewrightError(f"The state can't be stored: {error}.") from None

    def insert(self, statement: str, rows: list[Any]) -> None:
        with self.transaction():
            self._connection.executemany(statement, rows)

    def get(self, name: str, default: Any = None) -> Any:
        found = self.rows("SELECT value FROM settings WHERE name = ?", name)
        return json.loads(found[0][0]) if found else default

    def put(self, name: str, value: object) -> None:
        self.rows("INSERT OR REPLACE INTO settings VALUES (?, ?)", name, json.dumps(value))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._guard:
            if self._connection.in_transaction:
                yield
                return
            self.rows("BEGIN IMMEDIATE")
            try:
                yield
                self.rows("COMMIT")
            finally:
                self._connection.rollback()

    def close(self) -> None:
        with self._guard:
            self._connection.close()
        self._lock.close()
