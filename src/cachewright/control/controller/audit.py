"""Who changed what, and when."""

import json
from collections.abc import Callable
from typing import Any

from cachewright.control.controller.credentials import Caller
from cachewright.formats.database import Database
from cachewright.model.clock import DAY

KEPT = 430 * DAY
KEPT_PER_TENANT = 100_000  # And as many of the operators', so that no tenant can push theirs out.
_LONGEST_WHAT = 4000
_PRUNED_EVERY = 1000  # Entries.
_COLUMNS = ("number", "time", "who", "role", "tenant", "action", "what")


SIGNAL = Caller("SIGHUP", "operator")
START = Caller("start", "operator")


class Audit:
    def __init__(self, store: Database, clock: Callable[[], float]) -> None:
        self._store = store
        self._clock = clock

    def record(self, caller: Caller, action: str, **what: object) -> None:
        text = json.dumps(what)
        if len(text) > _LONGEST_WHAT:
            text = json.dumps({"start": text[:_LONGEST_WHAT], "length": len(text)})
        values = self._clock(), caller.id, caller.role, caller.tenant or "", action, text
        [(number,)] = self._store.rows("INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?, ?) RETURNING number", *values)
        if number % _PRUNED_EVERY == 0:
            self._prune()

    def entries(self, before: int, action: str | None, limit: int) -> list[dict[str, Any]]:
        """Return the latest first."""
        statement = "SELECT * FROM audit WHERE number < ? AND action = coalesce(?, action) ORDER BY number DESC LIMIT ?"
        rows = (dict(zip(_COLUMNS, row, strict=True)) for row in self._store.rows(statement, before, action, limit))
        return [row | {"tenant": row["tenant"] or None, "what": json.loads(row["what"])} for row in rows]

    def _prune(self) -> None:
        store = self._store
        store.rows("DELETE FROM audit WHERE time < ?", self._clock() - KEPT)
        last_to_go = "SELECT number FROM audit WHERE tenant = ? ORDER BY number DESC LIMIT 1 OFFSET ?"
        for (tenant,) in store.rows("SELECT tenant FROM audit GROUP BY 1 HAVING count(*) > ?", KEPT_PER_TENANT):
            store.rows(
                f"DELETE FROM audit WHERE tenant = ? AND number <= ({last_to_go})", tenant, tenant, KEPT_PER_TENANT
            )
