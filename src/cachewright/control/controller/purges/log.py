"""The stored purges.

Each has a *number*, by which its sender asks for it, and a *serial*, by which the servers order it. A server passes
over any serial that is not above the last one that it did, so after a restore a purge may need a new serial.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from cachewright.control.controller.purges.backlog import Backlog
from cachewright.control.controller.purges.targets import hosts_named, sendable
from cachewright.control.protocol.orders import Purge
from cachewright.formats.database import Database

KEPT_PER_HOST = 10_000
LONGEST_BACKLOG = 10_000
# Serials start from the seconds since 2026, so that a restored state seldom repeats one. From 1970 they would be
# over 10⁹, which an earlier controller takes for an agent's mistake.
_SERIAL_EPOCH = 1_767_225_600
_BACKLOGS_CACHED = 16


class Waiting(NamedTuple):
    purges: int
    oldest_seconds: float


class PurgeLog:
    def __init__(self, store: Database, clock: Callable[[], float]) -> None:
        self._store = store
        self._clock = clock
        self._first_serial = int(clock() - _SERIAL_EPOCH)
        self._cached_backlog = lru_cache(_BACKLOGS_CACHED)(self._backlog)

    @property
    def last_serial(self) -> int:
        return int(self._store.get("serial", 0))

    def add(self, purge: Purge) -> int:
        """Store a purge, and return its number."""
        hosts = ",".join(hosts_named(purge))
        fields = purge.model_dump(mode="json")
        names = [json.dumps(fields[column]) for column in ("titles", "prefixes", "patterns")]
        statement = """INSERT INTO purges (titles, prefixes, patterns, hosts, time, serial) VALUES (?, ?, ?, ?, ?, ?)
            RETURNING number"""
        with self._store.transaction():
            values = *names, hosts, self._clock(), self._take_serial()
            [(number,)] = self._store.rows(statement, *values)
            self._prune(hosts)
        return int(number)

    def add_all(self, purges: Iterable[Purge]) -> list[int]:
        with self._store.transaction():
            return [self.add(purge) for purge in purges]

    def skip_serials(self, after: int, last: int) -> None:
        """Give up the serials from `after` to `last`, which a server has had before. Their purges get new ones."""
        store = self._store
        with store.transaction():
            store.put("serial", max(self.last_serial, last))
            clashing = store.rows("SELECT serial FROM purges WHERE serial > ? AND serial <= ? ORDER BY 1", after, last)
            for (serial,) in clashing:
                store.rows("UPDATE purges SET serial = ? WHERE serial = ?", self._take_serial(), serial)
            pruned = store.get("pruned_purges", {})
            for hosts, serial in pruned.items():
                if after < serial <= last:
                    pruned[hosts] = last + 1
            store.put("pruned_purges", pruned)

    def find(self, number: int) -> tuple[int, Purge]:
        """Return a purge's serial, and the purge."""
        found = self._store.rows("SELECT serial, titles, prefixes, patterns FROM purges WHERE number = ?", number)
        if not found:
            raise LookupError(f"There is no purge {number}, or it is no longer kept.")
        serial, *names = found[0]
        return serial, _purge(*names)

    def number_at(self, serial: int) -> int:
        """Return the number of the last purge up to this serial, or 0."""
        found = self._store.rows("SELECT number FROM purges WHERE serial <= ? ORDER BY serial DESC LIMIT 1", serial)
        return int(found[0][0]) if found else 0

    def serial_before_last(self, count: int) -> int:
        """Return the serial after which `count` purges follow, or 0."""
        found = self._store.rows("SELECT serial FROM purges ORDER BY serial DESC LIMIT 1 OFFSET ?", count)
        return int(found[0][0]) if found else 0

    def waiting(self, after: int) -> Waiting:
        [(count, oldest)] = self._store.rows("SELECT count(*), min(time) FROM purges WHERE serial > ?", after)
        return Waiting(count, max(self._clock() - oldest, 0.0) if count else 0.0)

    def backlog(self, after: int) -> Backlog:
        """Return purges that cover all those after this serial."""
        return self._cached_backlog(after, self.last_serial)

    def note_removals(self, server: str, files_by_serial: Mapping[int, int]) -> None:
        rows = [(server, min(files, 2**62), serial) for serial, files in files_by_serial.items() if 0 < serial < 2**62]
        self._store.insert("INSERT OR REPLACE INTO removals SELECT number, ?, ? FROM purges WHERE serial = ?", rows)

    def removals(self, number: int) -> dict[str, int]:
        return dict(self._store.rows("SELECT cache, files FROM removals WHERE purge = ?", number))

    def _take_serial(self) -> int:
        serial = max(self.last_serial + 1, self._first_serial)
        self._store.put("serial", serial)
        return serial

    def _prune(self, hosts: str) -> None:
        """Forget these hosts' oldest purges, and note up to which serial."""
        store = self._store
        statement = "SELECT serial FROM purges WHERE hosts = ? ORDER BY serial DESC LIMIT 1 OFFSET ?"
        if not (found := store.rows(statement, hosts, KEPT_PER_HOST)):
            return
        [(last,)] = found
        numbers = store.rows("DELETE FROM purges WHERE hosts = ? AND serial <= ? RETURNING number", hosts, last)
        store.insert("DELETE FROM removals WHERE purge = ?", numbers)
        store.put("pruned_purges", store.get("pruned_purges", {}) | {hosts: last})

    def _backlog(self, after: int, last: int) -> Backlog:
        whole = self._hosts_to_purge_whole(after)
        statement = """SELECT serial, titles, prefixes, patterns FROM purges
            WHERE serial > ? AND serial <= ? AND hosts NOT IN (SELECT value FROM json_each(?))"""
        rows = self._store.rows(statement, after, last, json.dumps(list(whole)))
        purges = {serial: _sendable_purge(*names) for serial, *names in rows}
        for hosts, serial in whole.items():
            purges[serial] = sendable(Purge(prefixes=tuple(f"{host}/" for host in hosts.split(","))))
        return Backlog(dict(sorted(purges.items())), bool(whole))

    def _hosts_to_purge_whole(self, after: int) -> dict[str, int]:
        """Return, with their last serials, the hosts whose purges were pruned, and the busiest until the rest fit."""
        pruned = self._store.get("pruned_purges", {})
        statement = """SELECT hosts, count(*), max(serial) FROM purges INDEXED BY purges_by_serial
            WHERE serial > ? GROUP BY hosts ORDER BY count(*)"""
        whole = {}
        room = LONGEST_BACKLOG
        for hosts, count, last in self._store.rows(statement, after):
            if pruned.get(hosts, 0) > after or count > room:
                whole[hosts] = last
            else:
                room -= count
        return whole


@lru_cache(2 * LONGEST_BACKLOG)  # Each new purge makes every backlog anew.
def _sendable_purge(titles: str, prefixes: str, patterns: str) -> Purge:
    return sendable(_purge(titles, prefixes, patterns))


def _purge(titles: str, prefixes: str, patterns: str) -> Purge:
    return Purge(titles=json.loads(titles), prefixes=json.loads(prefixes), patterns=json.loads(patterns))
