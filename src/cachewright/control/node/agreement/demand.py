"""A server's own demand, from its access log: a fading sum for each title, and the sizes of the title's files."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from cachewright.control.node.agent.access_log import AccessLog, Entry
from cachewright.control.node.agreement.messages import TitleDemand
from cachewright.control.protocol.orders import LONGEST_MESSAGE
from cachewright.formats.database import Database
from cachewright.model.clock import DAY, HOUR, WEEK
from cachewright.model.naming import Naming, rule_for, title_of

_MIGRATIONS = [
    """CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE titles (title TEXT PRIMARY KEY, sent REAL NOT NULL, barred_until REAL NOT NULL DEFAULT 0);
    CREATE TABLE files (title TEXT, url TEXT, size REAL NOT NULL, asked REAL NOT NULL, PRIMARY KEY (title, url))
        WITHOUT ROWID""",
]
_ADD_TITLE = "INSERT INTO titles (title, sent) VALUES (?, ?) ON CONFLICT DO UPDATE SET sent = sent + excluded.sent"
_ADD_FILE = """INSERT INTO files VALUES (?1, ?2, coalesce(?3, ?4), ?5)
    ON CONFLICT DO UPDATE SET size = coalesce(?3, max(size, ?4)), asked = max(asked, ?5)"""
# The most requested titles stay, as far as a message would hold them. The numbers allow for JSON's punctuation.
_KEEP_THE_BEST = """DELETE FROM titles WHERE title NOT IN (
    SELECT title FROM (
        SELECT title, sum(length) OVER (ORDER BY sent DESC, title) AS so_far FROM titles JOIN (
            SELECT title, length(title) + 80 + sum(length(url) + 20) AS length FROM files GROUP BY title
        ) USING (title)
    ) WHERE so_far <= ?)"""
_MOST = LONGEST_MESSAGE * 3 // 4
_REMEMBERED = 35 * DAY  # A file that nobody asks for.
_BATCHES_AT_ONCE = 50


def open_state(folder: Path) -> Database:
    return Database(folder / "agreement.sqlite", _MIGRATIONS)


class OwnDemand:
    """Sums are stored as they were worth at an epoch, so that a request changes only its own title's row."""

    def __init__(self, database: Database, log: AccessLog, naming: Naming, half_life: float, most: int = _MOST) -> None:
        """Keep about `most` bytes of names."""
        self._database, self._log, self._naming, self._half_life, self._most = database, log, naming, half_life, most
        self._keys = naming.keys
        self._added = 0  # Bytes of names, since the last trim.
        if database.get("key") != self._keys.stamp:  # The titles are others now, so it counts its logs again.
            with database.transaction():
                database.rows("DELETE FROM titles")
                database.rows("DELETE FROM files")
                database.rows("DELETE FROM settings WHERE name IN ('offsets', 'since')")
                database.put("key", self._keys.stamp)

    def catch_up(self, now: float) -> None:
        database = self._database
        for _ in range(_BATCHES_AT_ONCE):
            entries, offsets = self._log.read(before := database.get("offsets", {}))
            if offsets == before:
                return
            with database.transaction():
                if now - database.get("epoch", 0) > min(self._half_life, HOUR) or self._added > self._most:
                    self._trim(now)
                self._count([entry for entry in entries if entry.is_demand], now)
                database.put("offsets", offsets)

    def bar(self, titles: Collection[str], now: float) -> None:
        """Bar titles that couldn't be pinned, for a week: their origins may change."""
        self._database.insert("UPDATE titles SET barred_until = ? WHERE title = ?", [(now + WEEK, t) for t in titles])

    def titles(self, now: float) -> tuple[TitleDemand, ...]:
        with self._database.transaction():
            self._trim(now)
        files = defaultdict[str, dict[str, float]](dict)
        for title, url, size in self._database.rows("SELECT title, url, size FROM files"):
            files[title][url] = size
        return tuple(
            TitleDemand(title=title, sent=sent, files=files[title], may_pin=until <= now)
            for title, sent, until in self._database.rows("SELECT title, sent, barred_until FROM titles")
        )

    def seconds(self, now: float) -> float:
        """Return the time since its first request, faded as the sums are."""
        elapsed = max(now - self._database.get("since", now), 0)
        return -math.expm1(-elapsed / self._half_life * math.log(2)) * self._half_life / math.log(2)

    def _count(self, entries: Iterable[Entry], now: float) -> None:
        database, sent, files = self._database, defaultdict[str, float](float), []
        epoch, since = database.get("epoch"), database.get("since", math.inf)
        for entry in entries:
            if (title := title_of(entry.url, self._keys)) is not None and self._may_pin(entry.url):
                time = min(entry.time, now)  # The clock may have been set back.
                sent[title] += entry.bytes * 2 ** ((time - epoch) / self._half_life)
                files.append((title, entry.url, entry.size, (entry.offset or 0) + entry.bytes, time))
                since = min(since, time)
                self._added += len(entry.url)
        database.insert(_ADD_TITLE, list(sent.items()))
        database.insert(_ADD_FILE, files)
        if files:
            database.put("since", since)

    def _trim(self, now: float) -> None:
        """Move the epoch to `now`, and forget what is old or least requested."""
        database, self._added = self._database, 0
        elapsed = max(now - database.get("epoch", now), 0)
        database.rows("UPDATE titles SET sent = sent * ?", 2 ** (-elapsed / self._half_life))
        database.put("epoch", now)
        database.rows("DELETE FROM files WHERE asked < ?", now - max(_REMEMBERED, 4 * self._half_life))
        database.rows(_KEEP_THE_BEST, self._most)
        database.rows("DELETE FROM files WHERE title NOT IN (SELECT title FROM titles)")

    def _may_pin(self, url: str) -> bool:
        rule = rule_for(url, self._naming)
        return rule is None or rule.pin
