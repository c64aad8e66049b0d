"""SQLite files with a schema version."""

import fcntl
import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any

from cachewright.errors import CachewrightError, InputError


class Database:
    """`migrations[n]` takes the schema from version n to n + 1. Add to them; never change one."""

    def __init__(self, path: Path, migrations: list[str]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)
        self._guard, self._lock = RLock(), path.with_suffix(".lock").open("w")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path} is in use by another cachewright. Stop that, or choose another folder.") from None
        self._connection = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
        try:
            version = self.rows("PRAGMA user_version")[0][0]
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path} can't be read ({error}). Restore it, or choose another folder.") from None
        if version > len(migrations):
            raise InputError(f"{path} is from a newer cachewright (schema {version}). Upgrade to use it.")
        self.rows("PRAGMA journal_mode = WAL")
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
        self._connection.close()
        self._lock.close()
