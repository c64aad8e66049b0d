"""What each server last said, and so its health."""

import math
import time
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from cachewright.control.controller.fleet.origins import RecentResponses
from cachewright.control.controller.purges.log import PurgeLog
from cachewright.control.controller.store import Store
from cachewright.control.protocol.reports import Status
from cachewright.errors import CachewrightError

MOST_PURGES_BEHIND = 1000  # For a server in the routes. What it hasn't purged, no other may store.
# What changes with every status, and so is no reason to store one.
_FLEETING: dict[str, Any] = {"counters": True, "disks": {"__all__": {"used", "files"}}}


@dataclass
class Record:
    status: Status  # Without `held`.
    held: frozenset[str]
    drained: bool
    drain_time: float  # When `drained` was last set.
    heard: float = -math.inf
    stored_status: Status = field(init=False)  # These two lag while the state can't be stored.
    stored_held: frozenset[str] = field(init=False)

    def __post_init__(self) -> None:
        self.stored_status = self.status
        self.stored_held = self.held


class FleetState(NamedTuple):
    """All that orders take from the servers' reports."""

    held: dict[str, frozenset[str]]
    usable: frozenset[str]  # In the routes: sound, and heard from.
    sound: frozenset[str]  # Neither drained nor behind with a purge.
    drained: frozenset[str] = frozenset()
    drain_times: Mapping[str, float] = MappingProxyType({})

    def joined_by(self, names: Set[str]) -> "FleetState":
        """Return the state once these new servers are at work."""
        held = self.held | dict.fromkeys(names, frozenset[str]())
        return self._replace(held=held, usable=self.usable | names, sound=self.sound | names)


class Fleet:
    def __init__(self, store: Store, purges: PurgeLog, names: Iterable[str], silence: float) -> None:
        """A server leaves the routes after `silence` seconds without word."""
        self._store = store
        self._purges = purges
        self._settled_purge: int = store.get("settled_purge", 0)
        self.silence = silence
        self.origin_responses = RecentResponses()
        self.records: dict[str, Record] = {}
        self.set_servers(names)
        for record in self.records.values():
            record.heard = time.monotonic()  # So that the routes don't all vanish at a restart.

    def set_servers(self, names: Iterable[str]) -> None:
        """Follow a change of the deployment. What is stored of a server outlasts its absence."""
        self.records = {name: self.records.get(name) or Record(*self._store.server(name)) for name in names}

    def take_status(self, name: str, status: Status) -> None:
        record = self.records[name]
        record.heard = time.monotonic()
        self.origin_responses.add(record.status.counters, status.counters, record.heard)
        record.status = status.model_copy(update={"held": None})
        if status.held is not None and (held := frozenset(status.held)) != record.held:
            record.held = held  # Only then, since orders compare these sets at each poll, and the same one at once.
        with suppress(CachewrightError):  # The routes follow the servers all the same. The next status tries again.
            self._save(name, record)

    def drain(self, name: str, when: float, *, drained: bool) -> None:
        self._store.rows("UPDATE caches SET drained = ?, drain_time = ? WHERE name = ?", drained, when, name)
        self.records[name].drained = drained
        self.records[name].drain_time = when

    def takes_questions(self) -> set[str]:
        """Return the servers that can be expected to answer. Agents that report no disks are too old to."""
        return {name for name, each in self.records.items() if self._is_heard(each) and each.status.disks}

    def health(self, record: Record) -> str:
        return "silent" if not self._is_awake(record) else "drained" if record.drained else "serving"

    def settled_purge(self) -> int:
        """Return the serial of the last purge that every server in the routes has done."""
        done = [each.status.purged for each in self.records.values() if self._is_awake(each)]
        if done and max(done) > self._settled_purge:
            required = min(max(done), self._purges.serial_before_last(MOST_PURGES_BEHIND))
            latest = self._purges.serial_before_last(0)  # After a restore, some have done purges that others never get.
            settled = min(max(min(done), required), latest)
            if settled > self._settled_purge:
                self._settled_purge = settled
                with suppress(CachewrightError):  # A restart would only work it out again.
                    self._store.put("settled_purge", settled)
        return self._settled_purge

    def state(self) -> FleetState:
        records = self.records
        settled = self.settled_purge()
        drained = frozenset(name for name, each in records.items() if each.drained)
        sound = frozenset(name for name, each in records.items() if each.status.purged >= settled) - drained
        usable = frozenset(name for name in sound if self._is_awake(records[name]))
        held = {name: each.held for name, each in records.items()}
        return FleetState(held, usable, sound, drained, {name: each.drain_time for name, each in records.items()})

    def _save(self, name: str, record: Record) -> None:
        status = record.status
        stored = record.stored_status
        has_other_pins = record.held is not record.stored_held
        if not has_other_pins and status.model_dump(exclude=_FLEETING) == stored.model_dump(exclude=_FLEETING):
            return
        with self._store.transaction():
            self._store.set_status(name, status, record.held if has_other_pins else None)
            self._purges.note_removals(name, dict(status.removed.items() - stored.removed.items()))
        record.stored_status = status
        record.stored_held = record.held

    def _is_heard(self, record: Record) -> bool:
        return time.monotonic() - record.heard < self.silence

    def _is_awake(self, record: Record) -> bool:
        return record.status.serving and self._is_heard(record)
