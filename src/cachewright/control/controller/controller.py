"""What the controller does, apart from how it is asked."""

import hashlib
import hmac
import json
import math
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock, RLock
from typing import Any

from cachewright.control.controller.deployment import Deployment
from cachewright.control.controller.generation import Generation, Release, all_reactive, plan_generation
from cachewright.control.controller.orders import Dispatcher
from cachewright.control.controller.store import Store
from cachewright.control.nginx.naming import title_of
from cachewright.control.protocol import Report, Status
from cachewright.errors import InputError, quote, suggest
from cachewright.model.clock import DAY, Window

HISTORY = 35  # Days, or replans if those are longer.
_PATIENCE = 1800.0  # How long, with the fill window open, a pin waits for its planned peer.


@dataclass
class _Cache:
    node: int
    status: Status
    held: frozenset[str]
    drained: bool
    heard: float
    orders: tuple[object, str, bytes] = field(default=((), "", b""))  # What they rest on, their version, and they.


class Controller:
    def __init__(
        self,
        deployment: Deployment,
        folder: Path,
        silence: float,
        clock: Callable[[], float] = time.time,
        resolution: float = 60.0,
    ) -> None:
        """A cache leaves the routes after `silence` seconds without word."""
        self.deployment, self._silence, self.clock, self._resolution = deployment, silence, clock, resolution
        names = {deployment.problem.costs.nodes[node]: node for node in deployment.addresses}
        self.store, self._lock, self._planning = Store(folder, list(names)), RLock(), Lock()
        self.store.put("secret", secret := self.store.get("secret") or secrets.token_hex(32))
        self._secret = secret.encode()
        # After a restart each cache gets the usual time to be heard from, so that the routes don't all vanish.
        self._caches = {
            name: _Cache(names[name], row["status"], frozenset(row["held"]), row["drained"], time.monotonic())
            for name, row in self.store.caches().items()
            if name in names
        }
        self.tokens = {name: self._derived(f"agent {name}") for name in names}
        self.operator_token, self.problem = self._derived("operator"), ""
        self._held_changes = 0
        self._dispatched: tuple[object, ...] = ()  # What the dispatcher was last told.
        self._load(self.store.get("generation", 0))

    # The agents' side.

    def take_report(self, name: str, report: Report) -> None:
        self.store.add_report(name, report)

    def take_status(self, name: str, status: Status) -> None:
        cache = self._caches[name]
        cache.heard = time.monotonic()  # Before the lock: a cache that waits for a busy controller isn't silent.
        with self._lock:
            held = cache.held if status.held is None else frozenset(status.held)
            if held != cache.held or status.model_copy(update={"held": None}) != cache.status:
                self.store.set_status(name, status)
            self._held_changes += held != cache.held
            cache.status, cache.held, cache.heard = status.model_copy(update={"held": None}), held, time.monotonic()

    def orders(self, name: str) -> tuple[str, bytes]:
        """Their version, and their JSON."""
        with self._lock:
            cache, awake = self._caches[name], [each for each in self._caches.values() if self._is_awake(each)]
            purges = self.store.purges(cache.status.purged)
            settled, latest = self.store.get("settled_purge", 0), self.store.get("purge", 0)
            if settled < (done := min((each.status.purged for each in awake), default=settled)):
                self.store.put("settled_purge", settled := min(done, latest))
            # Until every cache in the routes has purged a title, none stores it, or one could pass it back to another.
            uncached = {title for titles in (self.store.purges(settled) | purges).values() for title in titles}
            usable = [each for each in awake if not each.drained and each.status.purged >= settled]
            state = self.number, self._held_changes, [each.node for each in usable]
            if state != self._dispatched:
                self._dispatcher.set_held({each.node: each.held for each in usable})
                self._dispatched = state
            window = Window(*self.deployment.settings.fill_window or ())
            waited = float(window.open_seconds(self.clock()) - window.open_seconds(self._applied))
            patient = waited < min(_PATIENCE, window.length / 4)
            if (basis := (state, patient, list(purges), uncached)) != cache.orders[0]:
                orders = self._dispatcher.orders(cache.node, patient=patient, purges=purges, uncached=uncached)
                text = orders.model_dump_json().encode()
                cache.orders = basis, f'"{hashlib.sha256(text).hexdigest()[:32]}"', text
            return cache.orders[1:]

    # The operator's side.

    def replan(self, *, apply: bool, reason: str) -> int:
        with self._planning:
            now, settings = self.clock(), self.deployment.settings
            since = now - max(HISTORY * max(DAY, settings.replan), (settings.history or 0) + DAY)
            history = self.store.history(since, now, list(self._caches), self._resolution)
            drained = [cache.node for cache in self._caches.values() if cache.drained]
            held = {cache.node: cache.held for cache in self._caches.values()}
            generation = plan_generation(self.deployment, history, self.store.releases(), held, drained, now)
            with self._lock, self.store.transaction():
                number = self.store.add_generation(generation, now, self.number, reason)
                return self.apply(number) if apply else number

    def replan_if_due(self, *, apply: bool) -> None:
        """On the replay's schedule: from the opening of the fill window, or midnight, at each interval."""
        settings = self.deployment.settings
        period = math.floor((self.clock() - (settings.fill_window or (0,))[0]) / settings.replan)
        if [settings.replan, period] != self.store.get("period"):
            self.replan(apply=apply, reason="schedule")
            self.store.put("period", [settings.replan, period])

    def apply(self, number: int) -> int:
        """Numbers only rise, so one that is older than the current goes out as a copy under a new number."""
        with self._lock, self.store.transaction():
            generation = self._stored(number)
            if number < self.number:
                follows = next((row["follows"] for row in self.store.generations() if row["number"] == number), 0)
                number = self.store.add_generation(generation, self.clock(), follows, f"return to {number}")
            elif number > self.number:
                self.store.rows("UPDATE generations SET follows = ? WHERE number = ?", self.number, number)
            self.store.rows("UPDATE generations SET applied = ? WHERE number = ?", self.clock(), number)
            self.store.put("generation", number)
            self._load(number)
            return number

    def roll_back(self) -> int:
        with self._lock:
            if not self.number:
                raise InputError("No generation has been applied, so there is nothing to roll back.")
            return self.apply(next(row["follows"] for row in self.store.generations() if row["number"] == self.number))

    def preview(self, number: int) -> dict[str, Any]:
        """What applying a generation would change."""
        generation, caches = self._stored(number), {}
        for name in self._caches:
            now, then = (
                {t.name: t.size for t in each.titles if name in t.sources} for each in (self.generation, generation)
            )
            added = [title for title in then if title not in now]
            caches[name] = {
                "pins": len(then),
                "add": added,
                "remove": [title for title in now if title not in then],
                "to_load": sum(then[title] for title in added),
                "reactive": generation.reactive.get(name, {}),
            }
        about = {"reactive_share": generation.reactive_share, "notices": generation.notices}
        return {"number": number, "current": number == self.number, **about, "caches": caches}

    def drain(self, name: str, *, drained: bool) -> None:
        if name not in self._caches:
            raise LookupError(f"There is no cache {quote(name)}. {suggest(name, self._caches)}")
        with self._lock:
            self.store.rows("UPDATE caches SET drained = ? WHERE name = ?", drained, name)
            self._caches[name].drained = drained

    def announce(self, release: Release) -> list[str]:
        titles = sorted({self._title(file.url) for file in release.files})
        self.store.rows("INSERT INTO releases VALUES (?, ?)", release.time, release.model_dump_json())
        return titles

    def purge(self, item: str) -> tuple[int, list[str]]:
        """`item` is an item's name, or one of its URLs."""
        titles = {title.name for title in self.generation.titles if title.item == item} or {self._title(item), item}
        with self._lock, self.store.transaction():
            number = self.store.rows(
                "INSERT INTO purges (titles) VALUES (?) RETURNING number", json.dumps(sorted(titles))
            )[0][0]
            self.store.put("purge", number)
        return number, sorted(titles)

    def status(self) -> dict[str, Any]:
        recent, caches = self.store.recent(self.clock()), {}
        counted = {name: rest for name, *rest in self.store.rows("SELECT name, requests, hits FROM caches")}
        for name, cache in self._caches.items():
            status, (requests, hits) = cache.status, recent.get(name, (0, 0))
            caches[name] = {
                "state": "silent" if not self._is_awake(cache) else "drained" if cache.drained else "serving",
                "generation": status.generation,
                "fill_progress": status.loaded / status.wanted if status.wanted else 1.0,
                "pins": len(cache.held),
                "hit_ratio": hits / requests if requests else None,
                "requests": counted[name][0],
                "hits": counted[name][1],
                "purged": status.purged,
                "problem": status.problem or None,
            }
        return {
            "generation": self.number,
            "strategy": self.deployment.strategy,
            "problem": self.problem or None,
            "caches": caches,
        }

    def _is_awake(self, cache: _Cache) -> bool:
        return cache.status.serving and time.monotonic() - cache.heard < self._silence

    def _title(self, url: str) -> str:
        hosts = [tenant.host for tenant in self.deployment.tenants]
        if (title := title_of(url, self.deployment.settings.key)) is None or url.partition("/")[0] not in hosts:
            raise InputError(
                f"{quote(url)} is not a tenant's host followed by a path. The hosts are {', '.join(hosts)}."
            )
        return title

    def _stored(self, number: int) -> Generation:
        if (generation := self.store.generation(number) if number else all_reactive(self.deployment)) is None:
            raise LookupError(f"There is no generation {number}, or it is no longer kept.")
        return generation

    def _load(self, number: int) -> None:
        self.number, self.generation = number, self._stored(number)
        self._applied = next((row["applied"] for row in self.store.generations() if row["number"] == number), 0.0)
        self._dispatcher, self._dispatched = (
            Dispatcher(self.deployment, self.generation, number, self._derived("peers")),
            (),
        )

    def _derived(self, purpose: str) -> str:
        return hmac.new(self._secret, purpose.encode(), "sha256").hexdigest()[:40]
