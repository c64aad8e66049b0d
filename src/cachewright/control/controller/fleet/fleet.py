"""What each server last said, and so its health."""

import math
import time
from collections.abc import Iterable, Set
from dataclasses import dataclass
from typing import NamedTuple

from cachewright.control.controller.store import Store
from cachewright.control.protocol.reports import Status


@dataclass
class Record:
    status: Status  # Without `held`.
    held: frozenset[str]
    drained: bool
    heard: float = -math.inf


class FleetState(NamedTuple):
    """All that orders take from the servers' reports."""

    held: dict[str, frozenset[str]]
    usable: frozenset[str]  # In the routes: sound, and heard from.
    sound: frozenset[str]  # Neither drained nor behind with a purge.
    drained: frozenset[str] = frozenset()

    def joined_by(self, names: Set[str]) -> "FleetState":
        """Return the state once these new servers are at work."""
        held = self.held | dict.fromkeys(names, frozenset[str]())
        return FleetState(held, self.usable | names, self.sound | names, self.drained)


class Fleet:
    def __init__(self, store: Store, names: Iterable[str], silence: float) -> None:
        """A server leaves the routes after `silence` seconds without word."""
        self._store = store
        self.silence = silence
        self.records: dict[str, Record] = {}
        self.set_servers(names)
        for record in self.records.values():
            record.heard = time.monotonic()  # So that the routes don't all vanish at a restart.

    def set_servers(self, names: Iterable[str]) -> None:
        """Follow a change of the deployment. What is stored of a server outlasts its absence."""
        self.records = {name: self.records.get(name) or Record(*self._store.server(name)) for name in names}

    def take_status(self, name: str, status: Status) -> None:
        record = self.records[name]
        held = record.held if status.held is None else frozenset(status.held)
        has_other_pins = held is not record.held and held != record.held
        without_pins = status.model_copy(update={"held": None})
        if has_other_pins or without_pins != record.status:
            self._store.set_status(name, status)
        if has_other_pins:
            record.held = held  # Only then, since orders compare these sets at each poll, and the same one at once.
        record.status = without_pins
        record.heard = time.monotonic()

    def drain(self, name: str, *, drained: bool) -> None:
        self._store.rows("UPDATE caches SET drained = ? WHERE name = ?", drained, name)
        self.records[name].drained = drained

    def health(self, record: Record) -> str:
        return "silent" if not self._is_awake(record) else "drained" if record.drained else "serving"

    def settled_purge(self) -> int:
        """Return the last purge that every server in the routes has done."""
        settled: int = self._store.get("settled_purge", 0)
        done = min((each.status.purged for each in self.records.values() if self._is_awake(each)), default=settled)
        if done > settled:
            settled = min(done, self._store.get("purge", 0))
            self._store.put("settled_purge", settled)
        return settled

    def state(self) -> FleetState:
        records = self.records
        settled = self.settled_purge()
        drained = frozenset(name for name, each in records.items() if each.drained)
        sound = frozenset(name for name, each in records.items() if each.status.purged >= settled) - drained
        usable = frozenset(name for name in sound if self._is_awake(records[name]))
        return FleetState({name: each.held for name, each in records.items()}, usable, sound, drained)

    def _is_awake(self, record: Record) -> bool:
        return record.status.serving and time.monotonic() - record.heard < self.silence
