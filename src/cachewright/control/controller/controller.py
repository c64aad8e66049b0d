"""What the controller does, apart from how it is asked."""

import hmac
import math
import secrets
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from threading import Lock, RLock
from typing import Any

from cachewright.control.controller.fleet.cache import Cache
from cachewright.control.controller.fleet.edition import Edition
from cachewright.control.controller.fleet.orders import Dispatcher
from cachewright.control.controller.history.recorder import Recorder
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.inventory.managers import refuse_with_managers, terms_of
from cachewright.control.controller.peer_tls import make_peer_tls
from cachewright.control.controller.plans.generation import Generation, all_reactive, fitted, plan_generation
from cachewright.control.controller.plans.releases import Release
from cachewright.control.controller.plans.savings import Savings, estimate
from cachewright.control.controller.purges import looks_like_a_prefix, purge_of_item, purge_of_prefix, purge_orders
from cachewright.control.controller.store import Store
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.numbered import with_labels
from cachewright.control.protocol.orders import PeerTls
from cachewright.control.protocol.reports import Report, Status
from cachewright.errors import InputError, quote, some, suggest
from cachewright.model.clock import HOUR, WEEK, Window
from cachewright.model.naming import title_of

_PATIENCE = 1800.0  # How long, with the fill window open, a pin waits for its planned peer.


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
        self.deployment, self._silence, self.clock = deployment, silence, clock
        names = {
            server.name: (number, deployment.node_of[server.site]) for number, server in enumerate(deployment.servers)
        }
        self.store, self._lock, self._planning = (
            Store(folder, list(names), deployment.problem.costs.nodes),
            RLock(),
            Lock(),
        )
        self.recorder = Recorder(self.store, deployment, clock, resolution)
        self.store.put("secret", secret := self.store.get("secret") or secrets.token_hex(32))
        self._secret = secret.encode()
        # After a restart each cache gets the usual time to be heard from, so that the routes don't all vanish.
        rows, now = self.store.caches(), time.monotonic()
        self.caches = {
            name: Cache(*numbers, rows[name]["status"], frozenset(rows[name]["held"]), rows[name]["drained"], now)
            for name, numbers in names.items()
        }
        self._peer_tls = self._stored_peer_tls() if deployment.settings.peer_tls else None
        self._terms = terms_of(deployment.settings, deployment.problem, deployment.region, silence)
        self.tokens = {name: self._derived(f"agent {name}") for name in names}
        self.operator_token, self.problem = self._derived("operator"), ""
        self.savings: Savings | None = None
        self.reports_taken = self._held_changes = 0
        self._dispatched: tuple[object, ...] = ()  # What the dispatcher was last told.
        self._load(self.store.get("generation", 0))

    # The agents' side.

    def take_report(self, name: str, report: Report, protocol: int = PROTOCOL) -> None:
        report = with_labels(report, self.deployment.problem.costs.nodes, protocol)
        self.store.add_report(name, report)
        self.reports_taken += 1
        self.recorder.keep_up()

    def take_status(self, name: str, status: Status) -> None:
        cache = self.caches[name]
        cache.heard = time.monotonic()  # Before the lock: a cache that waits for a busy controller isn't silent.
        with self._lock:
            held = cache.held if status.held is None else frozenset(status.held)
            if held != cache.held or status.model_copy(update={"held": None}) != cache.status:
                self.store.set_status(name, status)
            self._held_changes += held != cache.held
            cache.status, cache.held, cache.heard = status.model_copy(update={"held": None}), held, time.monotonic()

    def orders(self, name: str, protocol: int = PROTOCOL) -> Edition:
        with self._lock:
            cache, awake = self.caches[name], [each for each in self.caches.values() if self._is_awake(each)]
            purges = self.store.purges(cache.status.purged)
            settled, latest = self.store.get("settled_purge", 0), self.store.get("purge", 0)
            if settled < (done := min((each.status.purged for each in awake), default=settled)):
                self.store.put("settled_purge", settled := min(done, latest))
            # Until every cache in the routes has purged a title, none stores it, or one could pass it back to another.
            unsettled = self.store.purges(settled) | purges
            sound = [not each.drained and each.status.purged >= settled for each in self.caches.values()]
            usable = [
                is_sound and self._is_awake(each) for is_sound, each in zip(sound, self.caches.values(), strict=True)
            ]
            state = self.number, self._held_changes, sound, usable
            if state != self._dispatched:
                servers = [
                    server.model_copy(update={"is_sound": sound[number], "is_usable": usable[number]})
                    for number, server in enumerate(self.deployment.servers)
                ]
                self._dispatcher.set_servers(servers, [each.held for each in self.caches.values()])
                self._dispatched = state
            window = Window(*self.deployment.settings.fill_window or ())
            waited = float(window.open_seconds(self.clock()) - window.open_seconds(self._applied))
            patient = waited < min(_PATIENCE, window.length / 4)
            basis = state, patient, list(purges), list(unsettled), cache.drained, protocol
            if cache.orders is None or basis != cache.orders[0]:
                update = {
                    **purge_orders(purges, unsettled),
                    "drained": cache.drained,
                    "message_key": self._derived("messages"),
                    "peer_tls": self._peer_tls,
                    "terms": self._terms,
                    "naming": self.deployment.naming if protocol > 1 else self.deployment.first_naming,
                }
                edition = self._dispatcher.edition(cache.number, patient=patient)
                cache.orders = basis, replace(edition, head=edition.head.model_copy(update=update))
            return cache.orders[1]

    # The operator's side.

    def replan(self, *, apply: bool, reason: str) -> int:
        if not apply:
            refuse_with_managers(self.deployment.settings, "there are no previews", 'Send {"apply": true} to plan now.')
        with self._planning:
            now = self.clock()
            drained, held = self._drained_nodes(), dict[int, set[str]]()
            for cache in self.caches.values():
                held.setdefault(cache.node, set()).update(cache.held)
            history, releases, unpinnable = self.recorder.history(now), self.store.releases(), self._unpinnable(now)
            generation = plan_generation(self.deployment, history, releases, held, drained, now, unpinnable)
            with self._lock, self.store.transaction():
                number = self.store.add_generation(generation, now, self.number, reason)
                return self.apply(number) if apply else number

    def replan_if_due(self, *, apply: bool) -> None:
        """On the replay's schedule: from the opening of the fill window, or midnight, at each interval."""
        settings = self.deployment.settings
        period = math.floor((self.clock() - (settings.fill_window or (0,))[0]) / settings.replan)
        is_due = settings.planner == "controller" and [settings.replan, period] != self.store.get("period")
        if is_due or self.deployment.fingerprint != self.store.get("fingerprint"):
            self.replan(apply=apply, reason="schedule" if is_due else "the scenario changed")
            self.store.put("period", [settings.replan, period])
            self.store.put("fingerprint", self.deployment.fingerprint)

    def estimate_savings(self) -> None:
        """Over the last week, or as much of it as all caches have reported their usage for."""
        with self._planning:
            with self.recorder.paused():
                with self.store.transaction():  # So that both are of the same requests.
                    now, last_report = self.clock(), self.store.inbox.last
                    usage = self.store.usage(max((now - WEEK) // HOUR * HOUR, self.store.get("usage_is_whole_from", 0)))
                sample = self.recorder.sample(now, last_report)
            if len(sample.requests) and len(usage):
                self.savings = estimate(self.deployment, sample, self.store.releases(), usage, now)
            else:
                self.savings = None

    def apply(self, number: int) -> int:
        """Numbers only rise, so one that is older than the current goes out as a copy under a new number."""
        with self._lock, self.store.transaction():
            generation = self._stored(number)
            if number < self.number:
                refuse_with_managers(self.deployment.settings, "the controller has no earlier pins to return to")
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

    def preview(self, number: int, before: Generation | None = None) -> dict[str, Any]:
        """What a generation changes, against the current one unless another came `before`."""
        generation, before, caches = self._stored(number), before or self.generation, {}
        for site in dict.fromkeys(self.deployment.site_of.values()):
            now, then = ({t.name: t.size for t in each.titles if site in t.sources} for each in (before, generation))
            added = [title for title in then if title not in now]
            caches[site] = {
                "pins": len(then),
                "add": added,
                "remove": [title for title in now if title not in then],
                "to_load": sum(then[title] for title in added),
                "reactive": generation.reactive.get(site, {}),
            }
        about = {
            "strategy": generation.strategy,
            "reactive_share": generation.reactive_share,
            "notices": generation.notices,
        }
        return {"number": number, "current": number == self.number, **about, "caches": caches}

    def drain(self, name: str, *, drained: bool) -> None:
        if name not in self.caches:
            raise LookupError(f"There is no cache {quote(name)}. {suggest(name, self.caches)}")
        with self._lock:
            self.store.rows("UPDATE caches SET drained = ? WHERE name = ?", drained, name)
            self.caches[name].drained = drained
            if self.deployment.site_of[name] not in self.generation.reactive:
                self._load(self.number)

    def announce(self, release: Release) -> list[str]:
        refuse_with_managers(self.deployment.settings, "releases can't be announced")
        titles = sorted({self._title(file.url) for file in release.files})
        self.store.rows("INSERT INTO releases VALUES (?, ?)", release.time, release.model_dump_json())
        return titles

    def purge(self, text: str, *, is_prefix: bool = False) -> int:
        confirmed = [cache.status.purged for cache in self.caches.values()]
        if not (is_prefix or looks_like_a_prefix(text)):
            return self.store.add_purge(purge_of_item(text, self.deployment, self.generation), confirmed)
        purge = purge_of_prefix(text, self.deployment)
        if old := [name for name, cache in self.caches.items() if cache.status.serving and cache.status.protocol < 2]:
            raise InputError(f"The agents of {some(old)} are too old to purge a prefix. Upgrade them, or purge items.")
        return self.store.add_purge(purge, confirmed)

    def purge_progress(self, number: int) -> dict[str, Any]:
        """A cache that is silent may still be serving, so the purge waits for it too."""
        if (purge := self.store.purges(number - 1, most=1).get(number)) is None:
            raise LookupError(f"There is no purge {number}.")
        removals = self.store.removals(number)
        waiting = [name for name, cache in self.caches.items() if cache.status.purged < number]
        return {
            "number": number,
            **purge.model_dump(),
            "done": not waiting,
            "waiting_for": waiting,
            "removed": sum(removals.values()),
            "removed_by_cache": removals,
        }

    def state_of(self, cache: Cache) -> str:
        return "silent" if not self._is_awake(cache) else "drained" if cache.drained else "serving"

    def _drained_nodes(self) -> set[int]:
        return {cache.node for cache in self.caches.values()} - {
            cache.node for cache in self.caches.values() if not cache.drained
        }

    def _stored_peer_tls(self) -> PeerTls:
        self.store.put("peer_tls", stored := self.store.get("peer_tls") or make_peer_tls().model_dump())
        return PeerTls(**stored)

    def _unpinnable(self, now: float) -> set[str]:
        """A title that a cache couldn't pin is tried again after a week, in case its origin has changed."""
        until = {title: time for title, time in self.store.get("unpinnable", {}).items() if time > now}
        until |= {title: now + WEEK for cache in self.caches.values() for title in cache.status.unpinnable}
        self.store.put("unpinnable", until)
        return set(until)

    def _is_awake(self, cache: Cache) -> bool:
        return cache.status.serving and time.monotonic() - cache.heard < self._silence

    def _title(self, url: str) -> str:
        hosts = self.deployment.hosts
        if (title := title_of(url, self.deployment.settings.key)) is None or url.partition("/")[0] not in hosts:
            raise InputError(
                f"{quote(url)} is not a tenant's host followed by a path. The hosts are {', '.join(hosts)}."
            )
        return title

    def _stored(self, number: int) -> Generation:
        if (generation := self.store.generation(number) if number else all_reactive(self.deployment)) is None:
            raise LookupError(f"There is no generation {number}, or it is no longer kept.")
        return fitted(
            generation, self.deployment, [self.deployment.problem.costs.nodes[node] for node in self._drained_nodes()]
        )

    def _load(self, number: int) -> None:
        self.number, self.generation = number, self._stored(number)
        self._applied = next((row["applied"] for row in self.store.generations() if row["number"] == number), 0.0)
        self._dispatcher, self._dispatched = (
            Dispatcher(self.deployment, self.generation, number, self._derived("peers")),
            (),
        )

    def _derived(self, purpose: str) -> str:
        return hmac.new(self._secret, purpose.encode(), "sha256").hexdigest()[:40]
