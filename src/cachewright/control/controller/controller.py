"""What the controller does, apart from how it is asked."""

import math
import secrets
import time
from collections.abc import Callable, Sequence
from threading import Lock, RLock
from typing import Any, NamedTuple

from cachewright.control.controller.audit import Audit
from cachewright.control.controller.billing import Billing
from cachewright.control.controller.cdni.triggers import Triggers
from cachewright.control.controller.certificates import Certificates
from cachewright.control.controller.credentials import Credentials
from cachewright.control.controller.fleet.compact_orders import CompactOrders
from cachewright.control.controller.fleet.eviction import bytes_evicted
from cachewright.control.controller.fleet.fleet import Fleet, Record
from cachewright.control.controller.fleet.orders import OrderBuilder, Peering
from cachewright.control.controller.history.recorder import Recorder
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.inventory.managers import refuse_with_managers, terms_of
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.lookups import Lookups
from cachewright.control.controller.plans.bars import renew_bars
from cachewright.control.controller.plans.fitting import fitted
from cachewright.control.controller.plans.generation import Generation, all_reactive, differences
from cachewright.control.controller.plans.planner import plan_generation
from cachewright.control.controller.plans.releases import Release, titles_of_release
from cachewright.control.controller.plans.savings import Savings, estimate
from cachewright.control.controller.purges.dispatch import Dispatcher
from cachewright.control.controller.purges.log import PurgeLog
from cachewright.control.controller.purges.targets import hosts_named, purge_of
from cachewright.control.controller.recovery import Recovery
from cachewright.control.controller.store import Store
from cachewright.control.controller.watchdog import Watchdog
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.numbered import with_labels
from cachewright.control.protocol.orders import Purge
from cachewright.control.protocol.questions import Answers, Questions
from cachewright.control.protocol.renewal import OwnCertificate
from cachewright.control.protocol.reports import Report, Status
from cachewright.errors import InputError, quote, suggest
from cachewright.model.clock import HOUR, WEEK, Window

_LONGEST_WAIT_FOR_A_PEER = 1800.0  # Of a pin for its planned source, with the fill window open.


class Waiting(NamedTuple):
    """What the scenario's files would change if they were applied, or why they can't be."""

    changes: list[str]
    problem: str | None = None


class Controller:
    def __init__(
        self,
        store: Store,
        rollout: Rollout,
        silence: float,
        clock: Callable[[], float] = time.time,
        resolution: float = 60.0,
        system_clock: Callable[[], float] | None = None,
        own_certificate: OwnCertificate | None = None,
    ) -> None:
        """A cache leaves the routes after `silence` seconds without word. `clock` may doubt the `system_clock`."""
        self.store = store
        self.rollout = rollout
        self.clock = clock
        self._system_clock = system_clock or clock
        self._lock = RLock()
        self._planning = Lock()
        store.label_usage(rollout.applied.problem.costs.nodes)
        store.note_sites(rollout.site_of)
        self.credentials = Credentials(store)
        self.own_certificate = own_certificate
        self.certificates = Certificates(store)
        for deployment in rollout.deployments:
            self.certificates.require(deployment)
        self.certificates.keep_only(rollout.deployments)
        self.certificates.renew()
        purge_log = PurgeLog(store, clock)
        self.fleet = Fleet(store, purge_log, rollout.deployment_of, silence)
        self.purges = Dispatcher(purge_log, self.fleet)
        self.triggers = Triggers(store, self.fleet, self.is_purged, clock)
        self.audit = Audit(store, clock)
        self.billing = Billing(store)
        self.billing.note_tenants(rollout.tenant_of)
        self.recovery = Recovery(store, self.fleet, purge_log, clock, self.alert)
        self.recorder = Recorder(store, rollout.applied.settings, clock, self._system_clock, resolution)
        self.lookups = Lookups()
        self.watchdog = Watchdog(store)
        self.savings: Savings | None = None
        self.problem = ""  # Of the last replan.
        self.waiting = Waiting([])
        self.reports_taken = 0
        self._rebuild_orders()
        self.alert()
        self.credentials.write_tokens(rollout.deployment_of)

    @property
    def deployment(self) -> Deployment:
        return self.rollout.applied

    @property
    def generation(self) -> Generation:
        return self._builders[0].generation

    @property
    def number(self) -> int:
        """Of the generation."""
        return self._builders[0].number

    def servers(self) -> dict[str, tuple[Record, OrderBuilder]]:
        """Return, as of one moment, what each server has said and what its orders are made from."""
        with self._lock:
            return {name: (record, self._builder_for(name)) for name, record in self.fleet.records.items()}

    # The agents' side.

    def take_report(self, name: str, report: Report, protocol: int = PROTOCOL) -> None:
        nodes = self._builder_for(name).deployment.problem.costs.nodes
        self.store.add_report(name, with_labels(report, nodes, protocol), self.billing.add)
        self.reports_taken += 1
        self.recorder.keep_up()

    def take_status(self, name: str, status: Status) -> None:
        self.fleet.records[name].heard = time.monotonic()  # A cache that waits for a busy controller isn't silent.
        with self._lock:
            was_drained = self.fleet.records[name].drained
            self.fleet.take_status(name, self.recovery.reconcile(name, status))
            if self.fleet.records[name].drained != was_drained:
                self._follow_drain(name)

    def questions(self, name: str) -> Questions:
        return Questions(
            lookups=self.lookups.questions_for(name),
            purges_after=self.recovery.purges_wanted_after(name),
            prepositions=self.triggers.prepositions_for(name),
        )

    def take_answers(self, name: str, answers: Answers) -> None:
        self.lookups.take(name, answers.lookups)
        if answers.prepositions:
            self.triggers.take(name, answers.prepositions)
            self.alert()  # Others may be next.
        if answers.purges is not None:
            with self._lock:
                self.recovery.take_purges(name, answers.purges)

    def orders(self, name: str) -> CompactOrders:
        with self._lock:
            purges = self.purges.pending(name, withhold=not self.recovery.has_heard(name))
            builder = self._builder_for(name)
            window = Window(*builder.deployment.settings.fill_window or ())
            waited = float(window.open_seconds(self.clock()) - window.open_seconds(self._applied_at))
            awaits_peers = waited < min(_LONGEST_WAIT_FOR_A_PEER, window.length / 4)
            return builder.orders(name, self.fleet.state(), purges, awaits_peers=awaits_peers)

    # Changes of the deployment.

    def deploy(self, rollout: Rollout, *, replans: bool) -> None:
        self.store.note_sites(rollout.site_of)
        self.billing.note_tenants(rollout.tenant_of)
        self.recorder.follow(rollout.applied.settings)
        with self._lock:
            trial = self._builders[-1]
            self.rollout = rollout
            self.fleet.set_servers(rollout.deployment_of)
            if trial.deployment is rollout.applied and trial.number > self.number:  # Its plan has had the trial too.
                self.apply(trial.number)
            else:
                self._rebuild_orders()
                if replans:
                    self.store.request_replan()
            self.alert()
        self.certificates.keep_only(rollout.deployments)

    def renew_certificates(self) -> None:
        if self.own_certificate is not None:
            with self._lock:  # A reload renews too, on its own thread, and both would write the one copy.
                self.own_certificate.renew()
        if self.certificates.renew():
            with self._lock:
                self._rebuild_orders()
            self.alert()

    def bytes_evicted_by(self, rollout: Rollout) -> float:
        with self._lock:
            fleet = self.fleet.state()
            builders = self._builders_of(rollout)
            total = 0.0
            after = fleet.joined_by(rollout.deployment_of.keys() - self.fleet.records.keys())
            for name, record in self.fleet.records.items():
                old = self._builder_for(name).orders(name, fleet)
                new = None
                if name in rollout.deployment_of:
                    new = builders[-1 if name in rollout.first else 0].orders(name, after)
                total += bytes_evicted(old, new, record.held, record.status.stored)
            return total

    # Plans.

    def replan(self, *, apply: bool, reason: str) -> int:
        if not apply:
            refuse_with_managers(self.deployment.settings, "there are no previews", 'Send {"apply": true} to plan now.')
        return self._plan(self.deployment, reason, apply=apply)

    def replan_if_due(self, *, apply: bool) -> None:
        """On the replay's schedule: from the opening of the fill window, or midnight, at each interval."""
        settings = self.deployment.settings
        requested = self.store.replans_requested
        period = [settings.replan, math.floor((self.clock() - (settings.fill_window or (0,))[0]) / settings.replan)]
        is_due = settings.planner == "controller" and period != self.store.get("period")
        if is_due or requested != self.store.get("replans_done"):
            self.replan(apply=apply, reason="schedule" if is_due else "the scenario changed")
            self.store.put("period", period)
            self.store.put("replans_done", requested)
        trial = self.rollout.trial
        if trial and _needs_own_plan(trial, self.deployment) and (is_due or not self._own_generation(trial)):
            number = self._plan(trial, f"the trial of version {trial.version}", apply=False)
            with self._lock:
                self.store.put("trial_generation", [trial.version, number])
                self._rebuild_orders()

    def estimate_savings(self) -> None:
        """Over the last week, or as much of it as all caches have reported their usage for."""
        with self._planning:
            with self.recorder.paused():
                with self.store.transaction():  # So that both are of the same requests.
                    now = self.clock()
                    last_report = self.store.inbox.last
                    usage = self.store.usage(max((now - WEEK) // HOUR * HOUR, self.store.get("usage_is_whole_from", 0)))
                deployment = self.deployment
                sample = self.recorder.sample(now, last_report, deployment.sites)
            if len(sample.requests) and len(usage):
                self.savings = estimate(deployment, sample, self.store.releases(), usage, now)
            else:
                self.savings = None

    def apply(self, number: int) -> int:
        """Numbers only rise, so one that is older than the current goes out as a copy under a new number."""
        with self._lock, self.store.transaction():
            generation = self._stored(number, self.deployment)
            if number < self.number:
                refuse_with_managers(self.deployment.settings, "the controller has no earlier pins to return to")
                follows = self.store.about_generation(number)["follows"]
                number = self.store.add_generation(generation, self.clock(), follows, f"return to {number}")
            elif number > self.number:
                self.store.rows("UPDATE generations SET follows = ? WHERE number = ?", self.number, number)
            self.store.rows("UPDATE generations SET applied = ? WHERE number = ?", self.clock(), number)
            self.store.put("generation", number)
            self._rebuild_orders()
            return number

    def roll_back(self) -> int:
        with self._lock:
            if not self.number:
                raise InputError("No generation has been applied, so there is nothing to roll back.")
            return self.apply(self.store.about_generation(self.number)["follows"])

    def preview(self, number: int, before: Generation | None = None) -> dict[str, Any]:
        """Say what a generation changes, against the current one unless another came `before`."""
        changes = differences(before or self.generation, self._stored(number, self.deployment), self.deployment.sites)
        return {"number": number, "current": number == self.number, **changes}

    def announce(self, release: Release, tenant: str | None = None) -> list[str]:
        refuse_with_managers(self.deployment.settings, "releases can't be announced")
        titles = titles_of_release(release, self.deployment.hosts, self.deployment.naming.keys)
        self.store.add_release(release, tenant)
        return titles

    # Drains and purges.

    def drain(self, name: str, *, drained: bool) -> None:
        with self._lock:
            if name not in self.fleet.records:
                raise LookupError(f"There is no cache {quote(name)}. {suggest(name, self.fleet.records)}")
            # An agent keeps to the latest setting that it knows, so this must be later by any clock.
            when = max(self.clock(), self._system_clock(), self.fleet.records[name].drain_time + 0.001)
            self.fleet.drain(name, when, drained=drained)
            self._follow_drain(name)

    def purge(self, text: str, kind: str = "item", tenant: str | None = None) -> int:
        """Purge a `url`, an `item` or a `prefix`. With a `tenant`, it must be of that one's hosts."""
        self.rollout.owner_of(text, tenant)
        purge = purge_of(text, self.rollout.deployments, self.generation, kind)
        return self.issue([purge], tenant)[0]

    def issue(self, purges: Sequence[Purge], tenant: str | None) -> list[int]:
        """Return the numbers of one tenant's purges. All are taken, or none is."""
        [owner, *_] = [self.rollout.owner_of(host, tenant) or host for each in purges for host in hosts_named(each)]
        with self._lock:
            numbers = self.purges.accept(purges, owner)
        self.alert()
        return numbers

    def purge_progress(self, number: int, tenant: str | None = None) -> dict[str, Any]:
        """With a `tenant`, only its own are found."""
        owners = {self.rollout.tenant_of.get(host) for host in hosts_named(self.purges.log.find(number)[1])}
        if tenant is not None and owners != {tenant}:
            raise LookupError(f"There is no purge {number}, or it is no longer kept.")
        with self._lock:  # Or it might compare the serial from before a status with the `purged` from after it.
            return self.purges.progress(number)

    def is_purged(self, number: int) -> bool:
        with self._lock:
            return self.purges.is_done(number)

    def alert(self) -> None:
        """Tell the agents that wait between two rounds that there are orders or questions which can't wait."""
        self.last_alert = secrets.token_hex(8)

    def _follow_drain(self, name: str) -> None:
        builder = self._builder_for(name)
        if builder.deployment.site_of[name] not in builder.generation.reactive:
            self._rebuild_orders()
        self.alert()

    def _plan(self, deployment: Deployment, reason: str, *, apply: bool) -> int:
        with self._planning:
            now = self.clock()
            held = dict[int, set[str]]()
            for name, record in self.fleet.records.items():
                if name in deployment.site_of:
                    held.setdefault(deployment.node_of[deployment.site_of[name]], set()).update(record.held)
            drained = [deployment.node_of[site] for site in self._drained_sites(deployment)]
            history = self.recorder.history(now, deployment.sites)
            releases = self.store.releases()
            generation = plan_generation(deployment, history, releases, held, drained, now, self._unpinnable(now))
            with self._lock, self.store.transaction():
                number = self.store.add_generation(generation, now, self.number, reason)
                return self.apply(number) if apply else number

    def _drained_sites(self, deployment: Deployment) -> set[str]:
        drained = {name for name, record in self.fleet.records.items() if record.drained}
        return set(deployment.sites) - {site for name, site in deployment.site_of.items() if name not in drained}

    def _unpinnable(self, now: float) -> set[str]:
        refused = {title for record in self.fleet.records.values() for title in record.status.unpinnable}
        bars = renew_bars(self.store.get("barred_titles", {}), refused, now)
        self.store.put("barred_titles", bars)
        return {title for title, bar in bars.items() if bar.until > now}

    def _stored(self, number: int, deployment: Deployment) -> Generation:
        if (generation := self.store.generation(number) if number else all_reactive(deployment)) is None:
            raise LookupError(f"There is no generation {number}, or it is no longer kept.")
        return fitted(generation, deployment, self._drained_sites(deployment))

    def _own_generation(self, trial: Deployment) -> int:
        """Return the number of the generation that was planned for this trial, or 0."""
        version, number = self.store.get("trial_generation", (0, 0))
        return int(number) if version == trial.version and self.store.about_generation(number)["made"] else 0

    def _builder_for(self, name: str) -> OrderBuilder:
        return self._builders[-1 if name in self.rollout.first else 0]

    def _builders_of(self, rollout: Rollout) -> list[OrderBuilder]:
        builders = []
        for deployment in rollout.deployments:
            own = self._own_generation(deployment) if deployment is rollout.trial else 0
            number = own or self.store.get("generation", 0)
            peering = Peering(
                self.credentials.peer_secret,
                self.credentials.message_key,
                self.credentials.peer_tls() if deployment.settings.peer_tls else None,
                terms_of(deployment.settings, deployment.problem, deployment.region, self.fleet.silence),
                self.certificates.of(deployment),
            )
            builders.append(OrderBuilder(deployment, self._stored(number, deployment), number, peering))
        return builders

    def _rebuild_orders(self) -> None:
        self._builders = self._builders_of(self.rollout)
        self._applied_at = self.store.about_generation(self.number)["applied"] or 0.0


def _needs_own_plan(trial: Deployment, applied: Deployment) -> bool:
    """Otherwise its servers keep the pins that they have, fitted to their new space."""
    return trial.strategy != applied.strategy or "managers" in (trial.settings.planner, applied.settings.planner)
