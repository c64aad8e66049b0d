"""The controller's state."""

import json
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from cachewright.control.controller.damage import has_tokens, has_zeroed_values, refusal
from cachewright.control.controller.history.inbox import Inbox, frame_of
from cachewright.control.controller.plans.generation import Generation
from cachewright.control.controller.plans.releases import Release
from cachewright.control.protocol.numbered import labelled
from cachewright.control.protocol.reports import Report, Status
from cachewright.errors import InputError
from cachewright.formats.database import DamagedError, Database
from cachewright.model.clock import DAY, HOUR

_MIGRATIONS = [
    """CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE demand (time REAL NOT NULL, cache TEXT NOT NULL, url TEXT NOT NULL, requests INTEGER NOT NULL,
        bytes REAL NOT NULL, size REAL, offset REAL, hits INTEGER NOT NULL);
    CREATE INDEX demand_by_time ON demand (time);
    CREATE TABLE streams (cache TEXT, stream TEXT, number INTEGER NOT NULL, PRIMARY KEY (cache, stream));
    CREATE TABLE caches (name TEXT PRIMARY KEY, status TEXT NOT NULL DEFAULT '{}', held TEXT NOT NULL DEFAULT '[]',
        drained INTEGER NOT NULL DEFAULT 0, requests INTEGER NOT NULL DEFAULT 0, hits INTEGER NOT NULL DEFAULT 0);
    CREATE TABLE generations (number INTEGER PRIMARY KEY AUTOINCREMENT, made REAL NOT NULL, applied REAL,
        follows INTEGER NOT NULL, reason TEXT NOT NULL, content TEXT NOT NULL);
    CREATE TABLE releases (time REAL NOT NULL, content TEXT NOT NULL);
    CREATE TABLE purges (number INTEGER PRIMARY KEY AUTOINCREMENT, titles TEXT NOT NULL)""",
    """ALTER TABLE purges ADD COLUMN prefixes TEXT NOT NULL DEFAULT '[]';
    CREATE TABLE removals (purge INTEGER, cache TEXT, files INTEGER NOT NULL, PRIMARY KEY (purge, cache));
    CREATE TABLE usage (hour REAL, cache TEXT, host TEXT, kind TEXT, detail TEXT, requests REAL NOT NULL,
        bytes REAL NOT NULL, fetched REAL NOT NULL, PRIMARY KEY (hour, cache, host, kind, detail));
    CREATE TABLE activity (time INTEGER, cache TEXT, requests INTEGER NOT NULL, hits INTEGER NOT NULL,
        PRIMARY KEY (time, cache)) WITHOUT ROWID;
    CREATE TABLE inbox (number INTEGER PRIMARY KEY AUTOINCREMENT, size INTEGER NOT NULL, content BLOB NOT NULL);
    CREATE INDEX inbox_sizes ON inbox (size);
    CREATE TABLE parts (kind TEXT, start REAL, size INTEGER NOT NULL, share REAL NOT NULL, content BLOB NOT NULL,
        PRIMARY KEY (kind, start))""",
    """CREATE TABLE numbered_usage AS SELECT * FROM usage;
    DELETE FROM usage;
    CREATE TABLE deployments (version INTEGER PRIMARY KEY, follows INTEGER NOT NULL, content BLOB NOT NULL)""",
    """ALTER TABLE caches ADD COLUMN drain_time REAL NOT NULL DEFAULT 0;
    ALTER TABLE purges ADD COLUMN hosts TEXT NOT NULL DEFAULT '';
    ALTER TABLE purges ADD COLUMN time REAL NOT NULL DEFAULT 0;
    ALTER TABLE purges ADD COLUMN serial INTEGER NOT NULL DEFAULT 0;
    UPDATE purges SET serial = number, time = strftime('%s', 'now'), hosts = (
        SELECT coalesce(group_concat(DISTINCT substr(value, 1, instr(value || '/', '/') - 1)), '')
        FROM (SELECT value FROM json_each(titles) UNION SELECT value FROM json_each(prefixes)));
    CREATE INDEX purges_by_serial ON purges (serial, hosts, time);
    CREATE INDEX purges_by_hosts ON purges (hosts, serial);
    INSERT INTO settings SELECT 'serial', coalesce(max(number), 0) FROM purges;
    DELETE FROM removals WHERE purge NOT IN (SELECT number FROM purges)""",
    """CREATE TABLE certificates (chain_file TEXT, key_file TEXT, chain TEXT NOT NULL, key TEXT NOT NULL,
        expires REAL NOT NULL, names TEXT NOT NULL, PRIMARY KEY (chain_file, key_file));
    CREATE TABLE tokens (id TEXT PRIMARY KEY, digest TEXT NOT NULL, role TEXT NOT NULL, subject TEXT,
        note TEXT NOT NULL, created REAL NOT NULL);
    CREATE TABLE audit (number INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, who TEXT NOT NULL,
        role TEXT NOT NULL, tenant TEXT NOT NULL, action TEXT NOT NULL, what TEXT NOT NULL);
    CREATE INDEX audit_by_tenant ON audit (tenant, number);
    CREATE TABLE billing (tenant TEXT, day INTEGER, requests INTEGER NOT NULL, bytes INTEGER NOT NULL,
        periods BLOB NOT NULL, PRIMARY KEY (tenant, day));
    CREATE TABLE triggers (id TEXT PRIMARY KEY, tenant TEXT, status TEXT NOT NULL, content TEXT NOT NULL,
        changed INTEGER NOT NULL);
    CREATE INDEX triggers_by_tenant ON triggers (tenant, status);
    CREATE INDEX triggers_by_status ON triggers (status);
    ALTER TABLE purges ADD COLUMN patterns TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE releases ADD COLUMN tenant TEXT;
    ALTER TABLE releases ADD COLUMN files INTEGER NOT NULL DEFAULT 0""",
]
DATABASE = "controller.sqlite"
GENERATIONS_KEPT = 50
BILLED_DAYS_KEPT = 430  # Thirteen whole months, and the one that is under way.
MOST_ANNOUNCED_FILES = 200_000
ALL_TIME = -1  # The hour under which usage is summed since the start.
BACKUP_TIME = "backup_time"  # A setting that only a backup has.
_SPARE_BYTES = 1 << 20  # With less, a report may not fit.
_USAGE_KEPT = 35 * DAY
_USAGE = {
    "hour": pl.Float64,
    **dict.fromkeys(("cache", "host", "kind", "detail"), pl.String),
    **dict.fromkeys(("requests", "bytes", "fetched"), pl.Float64),
}
_ADD_USAGE = """INSERT INTO usage VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
    requests = requests + excluded.requests, bytes = bytes + excluded.bytes, fetched = fetched + excluded.fetched"""


class Store(Database):
    def __init__(self, folder: Path) -> None:
        path = folder / DATABASE
        if has_tokens(folder) and not (path.exists() and path.stat().st_size):
            raise refusal(path, "is missing or empty, though there are tokens beside it")
        try:
            super().__init__(path, _MIGRATIONS)
        except DamagedError as error:
            raise refusal(path, f"is damaged ({error.reason})") from None
        if has_zeroed_values(self) or (has_tokens(folder) and not self.get("secret")):
            self.close()
            raise refusal(path, "is damaged (a part of it is blank)")
        self.folder = folder
        self.inbox = Inbox(self)

    def probe(self) -> None:
        """Fail as a report would, if the file is gone or its disk has no room."""
        try:
            (self.folder / DATABASE).stat()
            with tempfile.TemporaryFile(dir=self.folder) as file:
                file.write(bytes(_SPARE_BYTES))
        except OSError as error:
            raise self.failed(error.strerror) from None

    def label_usage(self, nodes: Sequence[str]) -> None:
        """Finish the migration of format 2's usage. It has nodes by number, and only the scenario has their names."""
        with self.transaction():
            rows = self.rows("DELETE FROM numbered_usage RETURNING *")
            self.insert(_ADD_USAGE, [(*row[:4], labelled(row[4], nodes), *row[5:]) for row in rows])

    def add_report(self, cache: str, report: Report, on_new: Callable[[Report], None]) -> None:
        """Take a report unless it has been taken. `on_new` is called in the same transaction."""
        counts = frame_of(cache, report.counts)
        with self.transaction():
            last = self.rows("SELECT number FROM streams WHERE cache = ? AND stream = ?", cache, report.stream)
            if last and last[0][0] >= report.number:
                return
            self.rows("INSERT OR REPLACE INTO streams VALUES (?, ?, ?)", cache, report.stream, report.number)
            on_new(report)
            self.inbox.add(counts)
            sums = counts["requests"].sum(), counts["hits"].sum()
            self.rows("UPDATE caches SET requests = requests + ?, hits = hits + ? WHERE name = ?", *sums, cache)
            usage = [
                (hour, cache, use.host, use.kind, use.detail, use.requests, use.bytes, use.fetched)
                for use in report.usage
                for hour in (ALL_TIME, use.time // HOUR * HOUR)
            ]
            self.insert(_ADD_USAGE, usage)
            if report.counts and not report.usage:  # From an agent of protocol 1.
                next_hour = (max(count["time"] for count in report.counts) // HOUR + 1) * HOUR
                self.put("usage_is_whole_from", max(next_hour, self.get("usage_is_whole_from", 0)))

    def usage(self, since: float) -> pl.DataFrame:
        """By the hour, or with ALL_TIME the sums since the start."""
        condition = "hour = ?" if since == ALL_TIME else "hour >= ?"
        return pl.DataFrame(self.rows(f"SELECT * FROM usage WHERE {condition}", since), _USAGE, orient="row")

    def activity(self, since: float, now: float) -> pl.DataFrame:
        rows = self.rows("SELECT time, cache FROM activity WHERE time >= ? AND time < ? ORDER BY 1, 2", since, now)
        return pl.DataFrame(rows, {"time": pl.Float64, "cache": pl.String}, orient="row")

    def forget(self, since: float, now: float) -> None:
        self.rows("DELETE FROM activity WHERE time < ?", since)
        self.rows("DELETE FROM releases WHERE time < ?", since)
        self.rows("DELETE FROM usage WHERE hour >= 0 AND hour < ?", now - _USAGE_KEPT)
        self.rows("DELETE FROM billing WHERE day < ?", now // DAY - BILLED_DAYS_KEPT)

    def recent(self, now: float) -> dict[str, tuple[int, int]]:
        """Each cache's requests and hits in the last day."""
        statement = "SELECT cache, sum(requests), sum(hits) FROM activity WHERE time >= ? GROUP BY cache"
        rows = self.rows(statement, now - DAY)
        return {cache: (requests, hits) for cache, requests, hits in rows}

    def server(self, name: str) -> tuple[Status, frozenset[str], bool, float]:
        """Return its last status, its pins, whether it is drained, and when that was set."""
        self.rows("INSERT OR IGNORE INTO caches (name) VALUES (?)", name)
        statement = "SELECT status, held, drained, drain_time FROM caches WHERE name = ?"
        [(status, held, drained, drain_time)] = self.rows(statement, name)
        return Status.model_validate_json(status), frozenset(json.loads(held)), bool(drained), drain_time

    def note_sites(self, site_of: Mapping[str, str]) -> None:
        self.put("site_of", self.sites_of_servers() | dict(site_of))

    def sites_of_servers(self) -> dict[str, str]:
        """Return the site of every server that there has been. A site keeps the demand of one that is gone."""
        return dict(self.get("site_of", {}))

    @property
    def replans_requested(self) -> int:
        return int(self.get("replans_requested", 0))

    def request_replan(self) -> None:
        self.put("replans_requested", self.replans_requested + 1)

    def set_status(self, cache: str, status: Status, held: Collection[str] | None) -> None:
        """With no `held`, the stored pins stay."""
        self.rows(
            "UPDATE caches SET status = ?, held = coalesce(?, held) WHERE name = ?",
            status.model_dump_json(exclude={"held", "counters"}),
            None if held is None else json.dumps(list(held)),
            cache,
        )

    @property
    def last_generation(self) -> int:
        return int(self.rows("SELECT coalesce(max(number), 0) FROM generations")[0][0])

    def add_generation(self, generation: Generation, now: float, follows: int, reason: str) -> int:
        values = now, follows, reason, generation.model_dump_json()
        number: int = self.rows(
            "INSERT INTO generations (made, follows, reason, content) VALUES (?, ?, ?, ?) RETURNING number", *values
        )[0][0]
        for kind in ("IS NULL", "IS NOT NULL"):  # So that previews can't push out what was applied.
            kept = f"SELECT number FROM generations WHERE applied {kind} ORDER BY number DESC LIMIT {GENERATIONS_KEPT}"
            self.rows(f"DELETE FROM generations WHERE applied {kind} AND number NOT IN ({kept})")
        return number

    def generation(self, number: int) -> Generation | None:
        found = self.rows("SELECT content FROM generations WHERE number = ?", number)
        return Generation.model_validate_json(found[0][0]) if found else None

    def generations(self) -> list[dict[str, Any]]:
        columns = ("number", "made", "applied", "follows", "reason")
        return [
            dict(zip(columns, row, strict=True))
            for row in self.rows(f"SELECT {', '.join(columns)} FROM generations ORDER BY number DESC")
        ]

    def about_generation(self, number: int) -> dict[str, Any]:
        """Return its row of `generations`, or one of zeros."""
        unknown = {"made": 0.0, "applied": 0.0, "follows": 0}
        return next((row for row in self.generations() if row["number"] == number), unknown)

    def add_release(self, release: Release, tenant: str | None) -> None:
        """`tenant` is the one that announces it, unless an operator does."""
        with self.transaction():
            [(files,)] = self.rows("SELECT total(files) FROM releases WHERE tenant = ?", tenant)
            if files + len(release.files) > MOST_ANNOUNCED_FILES:
                raise InputError(f"A tenant's releases may have {MOST_ANNOUNCED_FILES:,} files in all. Announce fewer.")
            values = release.time, release.model_dump_json(), tenant, len(release.files)
            self.rows("INSERT INTO releases VALUES (?, ?, ?, ?)", *values)

    def releases(self) -> list[Release]:
        return [
            Release.model_validate_json(content)
            for (content,) in self.rows("SELECT content FROM releases ORDER BY rowid")
        ]
