"""The stored triggers. Each is `active` until every cache has done it, and only then `complete`."""

import secrets
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from threading import RLock
from typing import Any, Literal

from pydantic import BaseModel

from cachewright.control.controller.fleet.fleet import Fleet
from cachewright.control.controller.purges.rate_limit import TooManyError
from cachewright.control.protocol.questions import Prepositioned
from cachewright.errors import some
from cachewright.formats.database import Database
from cachewright.model.clock import DAY, WEEK

MOST_ACTIVE = 200  # Of each tenant.
MOST_KEPT = 1000
KEPT_SECONDS = int(WEEK)
LONGEST_PREPOSITION = 2 * DAY  # So that it sees a fill window, even after another has used one up.
_ASKED_AT_ONCE = 10

State = Literal["active", "complete", "failed", "canceled"]


class Trigger(BaseModel):
    id: str = ""
    tenant: str | None
    specification: dict[str, Any]  # As it was sent.
    status: State = "active"
    ctime: int = 0
    mtime: int = 0
    errors: list[dict[str, Any]] = []
    purges: list[int] = []
    files: dict[str, list[str]] = {}  # To preposition: by each copy's name, its URLs as they were sent.
    waiting_for: list[str] = []  # The servers that have yet to preposition them.
    needs_every_cache: bool = True  # Caches that cooperate decide among themselves which of them keep a file.
    held: set[str] = set()
    unfetched: dict[str, str] = {}
    unstored: dict[str, str] = {}

    def resource(self) -> dict[str, Any]:
        errors = {"errors": self.errors} if self.errors else {}
        return {
            "trigger": self.specification,
            "ctime": self.ctime,
            "mtime": self.mtime,
            "status": self.status,
            **errors,
        }

    def note_outcome(self, server: str, outcome: Prepositioned) -> None:
        """Take what a server says of this trigger's own files, and wait for it no longer."""
        self.waiting_for.remove(server)
        self.held.update(name for name in outcome.held if name in self.files)
        self.unfetched |= {name: why for name, why in outcome.unfetched.items() if name in self.files}
        self.unstored |= {name: why for name, why in outcome.unstored.items() if name in self.files}


class Triggers:
    def __init__(
        self, store: Database, fleet: Fleet, is_purged: Callable[[int], bool], clock: Callable[[], float]
    ) -> None:
        self._store = store
        self._fleet = fleet
        self._is_purged = is_purged
        self._clock = clock
        self._lock = RLock()

    def require_room(self, tenant: str | None) -> None:
        if self._count_active(tenant) >= MOST_ACTIVE:
            self._refresh_all(tenant)
        if self._count_active(tenant) >= MOST_ACTIVE:
            raise TooManyError(f"There are {MOST_ACTIVE} triggers under way. Wait for some, or delete them.", 10)

    def add(self, trigger: Trigger) -> Trigger:
        trigger.id = secrets.token_hex(12)  # A restore mustn't make another trigger of a URL that has been given out.
        trigger.ctime = int(self._clock())
        finished = "SELECT rowid FROM triggers WHERE tenant IS ? AND status != 'active' ORDER BY rowid DESC"
        with self._lock, self._store.transaction():
            self._store.rows("INSERT INTO triggers VALUES (?, ?, '', '', ?)", trigger.id, trigger.tenant, trigger.ctime)
            self._save(trigger)
            self._store.rows(
                f"DELETE FROM triggers WHERE rowid IN ({finished} LIMIT -1 OFFSET ?)", trigger.tenant, MOST_KEPT
            )
            self._store.rows(
                "DELETE FROM triggers WHERE status != 'active' AND changed < ?", self._clock() - KEPT_SECONDS
            )
        # Not in the transaction: this takes the controller's lock, whose holder may be waiting for the store.
        return self.find(trigger.id, None)

    def find(self, trigger_id: str, tenant: str | None) -> Trigger:
        """With a `tenant`, only among its own."""
        with self._lock:
            found = self._where("id = ? AND (? IS NULL OR tenant = ?)", trigger_id, tenant, tenant)
            if not found:
                raise LookupError("There is no such trigger, or it is no longer kept.")
            return self._refreshed(found[0])

    def statuses(self, tenant: str | None) -> dict[str, State]:
        self._refresh_all(tenant)
        return dict(
            self._store.rows(
                "SELECT id, status FROM triggers WHERE ? IS NULL OR tenant = ? ORDER BY rowid", tenant, tenant
            )
        )

    def cancel(self, trigger_id: str) -> bool:
        """Returns whether it has stopped. A purge can't be called back, and runs to its end."""
        with self._lock:
            trigger = self.find(trigger_id, None)
            if trigger.status == "active" and not trigger.purges:
                trigger.status = "canceled"
                trigger.errors.append({"error": "ecanceled", "content.urls": _urls(trigger, trigger.files)})
                self._save(trigger)
            return trigger.status != "active"

    def delete(self, trigger_id: str) -> None:
        self._store.rows("DELETE FROM triggers WHERE id = ?", trigger_id)

    def prepositions_for(self, server: str) -> dict[str, tuple[str, ...]]:
        """Return the oldest of each tenant's, so that none keeps the others waiting."""
        statement = """SELECT triggers.id, min(triggers.rowid) FROM triggers, json_each(content, '$.waiting_for')
            WHERE status = 'active' AND value = ? GROUP BY tenant ORDER BY 2 LIMIT ?"""
        found = self._store.rows(statement, server, _ASKED_AT_ONCE)
        return {each.id: tuple(each.files) for trigger_id, _ in found for each in self._where("id = ?", trigger_id)}

    def take(self, server: str, outcomes: Mapping[str, Prepositioned]) -> None:
        for trigger_id, outcome in outcomes.items():
            with self._lock:
                for trigger in self._where("id = ? AND status = 'active'", trigger_id):
                    if server in trigger.waiting_for:
                        trigger.note_outcome(server, outcome)
                        self._save(trigger)
                        self._refreshed(trigger)

    def _count_active(self, tenant: str | None) -> int:
        return int(
            self._store.rows("SELECT count(*) FROM triggers WHERE tenant IS ? AND status = 'active'", tenant)[0][0]
        )

    def _refresh_all(self, tenant: str | None) -> None:
        with self._lock:
            for trigger in self._where("status = 'active' AND (? IS NULL OR tenant = ?)", tenant, tenant):
                self._refreshed(trigger)

    def _refreshed(self, trigger: Trigger) -> Trigger:
        if trigger.status != "active" or not all(map(self._is_purged, reversed(trigger.purges))):
            return trigger
        records = self._fleet.records
        awaited = [name for name in trigger.waiting_for if name in records and not records[name].drained]
        if awaited and self._clock() < trigger.ctime + LONGEST_PREPOSITION:
            return trigger
        if awaited:
            why = f"The caches {some(awaited)} didn't do it in time."
            trigger.errors.append({"error": "ecdn", "description": why, "content.urls": _urls(trigger, trigger.files)})
        else:
            trigger.errors += _errors_of_files(trigger)
        trigger.status = "failed" if trigger.errors else "complete"
        self._save(trigger)
        return trigger

    def _where(self, condition: str, *values: object) -> list[Trigger]:
        rows = self._store.rows(f"SELECT content FROM triggers WHERE {condition}", *values)
        return [Trigger.model_validate_json(content) for (content,) in rows]

    def _save(self, trigger: Trigger) -> None:
        trigger.mtime = max(int(self._clock()), trigger.ctime)
        values = trigger.status, trigger.model_dump_json(), trigger.mtime, trigger.id
        self._store.rows("UPDATE triggers SET status = ?, content = ?, changed = ? WHERE id = ?", *values)


def _errors_of_files(trigger: Trigger) -> list[dict[str, Any]]:
    names_by_error = defaultdict[tuple[str, str], list[str]](list)
    for name in trigger.files:
        if name in trigger.unfetched:
            names_by_error["econtent", f"It can't be fetched: {trigger.unfetched[name]}."].append(name)
        elif name not in trigger.held or (trigger.needs_every_cache and name in trigger.unstored):
            why = trigger.unstored.get(name, "no cache serves it")
            names_by_error["ereject", f"It isn't kept: {why}."].append(name)
    return [
        {"error": code, "description": why, "content.urls": _urls(trigger, names)}
        for (code, why), names in names_by_error.items()
    ]


def _urls(trigger: Trigger, names: Iterable[str]) -> list[str]:
    return [url for name in names for url in trigger.files[name]]
