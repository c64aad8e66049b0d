"""SQLite files with a schema version."""

import fcntl
import json
import os
import sqlite3
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple

from cachewright.errors import CachewrightError, InputError

_LOG_KEPT = 4 << 20  # Bytes of the write-ahead log, once a large write has reached the database.
_FAULTS_OF_THE_DISK = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_BUSY,
)
_PUT = "INSERT OR REPLACE INTO settings VALUES (?, ?)"


class DamagedError(InputError):
    """A database that can't be opened, since it is corrupt."""

    def __init__(self, path: Path, reason: str) -> None:
        super().__init__(f"{path} can't be read ({reason}). Restore it, or choose another folder.")
        self.reason = reason


class Failure(NamedTuple):
    time: float  # By time.monotonic.
    text: str


def back_up(path: Path, copy: Path, marks: Mapping[str, object] | None = None) -> None:
    """Copy it as it was at one moment, even while another process writes to it. The copy appears whole or not at all.

    `marks` are settings that only the copy gets.
    """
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
            with closing(sqlite3.connect(partial)) as connection, connection:
                for name, value in (marks or {}).items():
                    connection.execute(_PUT, [name, json.dumps(value)])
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
        self.last_failure: Failure | None = None
        self._guard = RLock()
        with self._explaining():
            self._connection = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
        with ExitStack() as on_failure:
            on_failure.callback(self._connection.close)
            self._lock = on_failure.enter_context(path.with_suffix(".lock").open("w"))
            self._open(path, migrations)
            on_failure.pop_all()

    def _open(self, path: Path, migrations: list[str]) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path} is in use by another cachewright. Stop that, or choose another folder.") from None
        self._refuse_if_damaged(path)
        version = self.rows("PRAGMA user_version")[0][0]
        if version > len(migrations):
            raise InputError(f"{path} is from a newer cachewright (schema {version}). Upgrade to use it.")
        if 0 < version < len(migrations):
            back_up(path, path.with_suffix(f".schema{version}.sqlite"))
        self.rows("PRAGMA journal_mode = WAL")
        self.rows(f"PRAGMA journal_size_limit = {_LOG_KEPT}")
        for number, script in enumerate(migrations[version:], start=version + 1):
            with self._explaining():
                self._connection.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")

    def _refuse_if_damaged(self, path: Path) -> None:
        try:
            [(verdict,)] = self._connection.execute("PRAGMA quick_check(1)").fetchall()
        except sqlite3.Error as error:
            if error.sqlite_errorcode & 0xFF in _FAULTS_OF_THE_DISK:
                raise self.failed(error) from None
            raise DamagedError(path, str(error)) from None
        if verdict != "ok":
            raise DamagedError(path, verdict.splitlines()[-1])

    def rows(self, statement: str, *values: object) -> list[Any]:
        with self._guard, self._explaining():
            return self._connection.execute(statement, values).fetchall()

    def insert(self, statement: str, rows: list[Any]) -> None:
        with self.transaction():
            self._connection.executemany(statement, rows)

    def get(self, name: str, default: Any = None) -> Any:
        found = self.rows("SELECT value FROM settings WHERE name = ?", name)
        return json.loads(found[0][0]) if found else default

    def put(self, name: str, value: object) -> None:
        self.rows(_PUT, name, json.dumps(value))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._guard, self._explaining():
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
        with self._lock, self._guard, self._explaining():
            self._connection.close()

    def failed(self, reason: object) -> CachewrightError:
        """Note a failure as the last one, and return the error to raise for it."""
        self.last_failure = Failure(time.monotonic(), f"The state can't be stored: {reason}.")
        return CachewrightError(self.last_failure.text)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self.failed(error) from None
