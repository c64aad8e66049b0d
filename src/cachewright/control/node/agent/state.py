"""The agent's database. A cache must serve and purge without it, so a fault moves it to the spare folder for a time."""

import fcntl
import json
import logging
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from threading import RLock
from typing import Any, TypeVar

from cachewright.control.node.spare import spare_folder
from cachewright.errors import CachewrightError, InputError
from cachewright.formats.database import Database, back_up

_FILE = "agent.sqlite"
_MIGRATIONS = [
    """CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE pins (url TEXT PRIMARY KEY, title TEXT NOT NULL, length INTEGER NOT NULL);
    CREATE INDEX pins_by_title ON pins (title)""",
    "INSERT INTO settings SELECT 'files_need_correcting', 'true' FROM settings WHERE name = 'orders'",
    "SELECT 1",  # The orders go by name from here on, which an earlier release couldn't read.
    "CREATE TABLE purges (number INTEGER PRIMARY KEY, content TEXT NOT NULL)",
]
_TABLES = ("settings", "pins", "purges")
_log = logging.getLogger(__name__)

Result = TypeVar("Result")


class State:
    """It is used as a Database is. A transaction that meets a fault fails, and works when it is tried again."""

    _database: Database

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / _FILE
        self._guard = RLock()
        self._depth = 0  # Of transactions.
        self._is_closed = False
        self._spare: Path | None = None
        self.problem = ""
        self.was_damaged = False
        self._lock = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._open()
        except BlockingIOError:
            os.close(self._lock)
            raise InputError(f"{folder} is in use by another cachewright. Stop that, or choose another.") from None
        except BaseException:
            os.close(self._lock)
            raise

    def get(self, name: str, default: Any = None) -> Any:
        return self._use(lambda database: database.get(name, default))

    def put(self, name: str, value: object) -> None:
        self._use(lambda database: database.put(name, value))

    def rows(self, statement: str, *values: object) -> list[Any]:
        return self._use(lambda database: database.rows(statement, *values))

    def insert(self, statement: str, rows: list[Any]) -> None:
        self._use(lambda database: database.insert(statement, rows))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._guard:
            self._depth += 1
            try:
                with self._database.transaction():
                    yield
            except (CachewrightError, sqlite3.Error, json.JSONDecodeError) as error:
                if self._depth == 1 and self._spare is None:
                    self._leave(str(error))
                raise CachewrightError(str(error)) from None
            finally:
                self._depth -= 1

    def mend(self) -> None:
        """Move back into the state folder, if it has had to leave and now can."""
        with self._guard:
            if self._spare is None and not self._path.exists():
                self._leave("It has been removed.")
            if self._spare is None or self._is_closed:
                return
            mended = self._path.with_suffix(".mended")
            try:
                back_up(self._spare / _FILE, mended)
                for ending in ("-wal", "-shm"):
                    Path(f"{self._path}{ending}").unlink(missing_ok=True)
                mended.replace(self._path)
                returned = Database(self._path, _MIGRATIONS)
            except (CachewrightError, OSError, sqlite3.Error):
                return
            self._database.close()
            shutil.rmtree(self._spare)
            self._database = returned
            self._spare = None
            self.problem = ""

    def close(self) -> None:
        with self._guard:
            if self._is_closed:
                return
            self.mend()
            self._is_closed = True
            self._database.close()
            if self._spare is not None:
                shutil.rmtree(self._spare, ignore_errors=True)
            os.close(self._lock)

    def _open(self) -> None:
        fault = _fault_in(self._path)
        if fault is None:
            try:
                self._database = Database(self._path, _MIGRATIONS)
                return
            except InputError:  # It is another process's, or a later release's.
                raise
            except (CachewrightError, OSError, sqlite3.Error) as error:
                fault = str(error)
        self._move_to_spare(fault, {})
        self.mend()

    def _use(self, work: Callable[[Database], Result]) -> Result:
        with self._guard:
            try:
                return work(self._database)
            except (CachewrightError, sqlite3.Error, json.JSONDecodeError) as error:
                if self._depth or self._spare is not None:
                    raise CachewrightError(str(error)) from None
                self._leave(str(error))
                return work(self._database)

    def _leave(self, fault: str) -> None:
        if self._is_closed:  # A job's thread may outlast the agent by a moment.
            raise CachewrightError("The agent is stopping.")
        tables = {}
        for table in _TABLES:
            with suppress(CachewrightError, sqlite3.Error):
                tables[table] = self._database.rows(f"SELECT * FROM {table}")
        self._database.close()
        self._move_to_spare(fault, tables)

    def _move_to_spare(self, fault: str, tables: dict[str, list[Any]]) -> None:
        """`tables` are those that have been read already. Of the others, it takes what can be read from the file."""
        self._spare = Path(tempfile.mkdtemp(dir=spare_folder()))
        copy = self._spare / "old.sqlite"  # A database can't even be read where its shared memory can't be written.
        for ending in ("", "-wal"):
            with suppress(OSError):
                shutil.copyfile(f"{self._path}{ending}", f"{copy}{ending}")
        if damage := _fault_in(copy):
            self.was_damaged = True
            _log.warning("%s is damaged (%s). It is rebuilt from what can be read.", self._path, damage)
        self._database = Database(self._spare / _FILE, _MIGRATIONS)
        for table in _TABLES:
            rows = tables[table] if table in tables else list(_readable_rows(copy, table))
            if rows := [row for row in rows if table == "pins" or _is_json(row[-1])]:
                self._database.insert(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)
        self.problem = (
            f"It can't record its orders, pins, purges and place in the log in {self._path}, and keeps them in "
            f"memory until it can: {fault.rstrip('.')}."
        )


def _fault_in(path: Path) -> str | None:
    if not path.exists() or not path.stat().st_size:
        return None
    try:
        with closing(sqlite3.connect(path)) as connection:
            [(verdict,)] = connection.execute("PRAGMA integrity_check(1)")
    except sqlite3.Error as error:
        return str(error)
    if verdict != "ok":
        return str(verdict.splitlines()[-1])
    return None if all(_is_json(value) for _, value in _readable_rows(path, "settings")) else "a value is garbled"


def _readable_rows(path: Path, table: str) -> Iterator[Any]:
    with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as connection:
        yield from connection.execute(f"SELECT * FROM {table}")


def _is_json(text: object) -> bool:
    try:
        json.loads(str(text))
    except ValueError:
        return False
    return True
