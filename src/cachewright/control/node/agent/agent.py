"""An agent's jobs. Each has a thread, so that a purge, a drain or the status waits for no fill and no reload."""

import logging
import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from threading import Event, Lock, Thread
from typing import NoReturn

from cachewright.control.node.agent.configuring import Configurer, Serving
from cachewright.control.node.agent.counters import counters_of
from cachewright.control.node.agent.filling import Filler
from cachewright.control.node.agent.following import Follower
from cachewright.control.node.agent.host_warnings import about_hosts
from cachewright.control.node.agent.lookups import look_up
from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.agent.pace import Pace
from cachewright.control.node.agent.prepositioning import Prepositioner
from cachewright.control.node.agent.problems import Problems
from cachewright.control.node.agent.purging import Purging
from cachewright.control.node.agent.state import State
from cachewright.control.node.agent.unsliceable import about_unsliceable
from cachewright.control.node.agent.upkeep import Upkeep
from cachewright.control.node.agent.uplink import RemovedError, Uplink
from cachewright.control.node.agent.urgent import Bulletin, Urgent
from cachewright.control.node.nginx.build import WITHOUT_LUA
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.disks import DiskOption, Disks
from cachewright.control.node.storage.layout import Layout, read_layout, write_layout
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.node.storage.upgrade import correct_stored_files
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.numbered import read_orders
from cachewright.control.protocol.orders import Orders, hosts_of
from cachewright.control.protocol.questions import Answers, Holding
from cachewright.control.protocol.reports import Status
from cachewright.errors import CachewrightError
from cachewright.model import units

_FIRST_ORDERS_SECONDS = 3  # It may have missed purges, so nginx waits for them, but not for a controller that is away.
_UNPINNABLE_TOLD = 10_000
_LONGEST_TEXT = 2000
_log = logging.getLogger(__name__)

Job = Callable[[], None]


class Agent:
    def __init__(
        self,
        state: State,
        nginx: Nginx,
        uplink: Uplink,
        pace: Pace,
        manager: ManagerProcess | None = None,
        disks: Sequence[DiskOption] = (),
        log_space: float | None = None,
    ) -> None:
        """With no `disks`, the content is in nginx's folder."""
        self.manager = manager = manager or ManagerProcess(nginx.folder)
        self._state = state
        self.nginx = nginx
        self._uplink = uplink
        self._pace = pace
        state.put("secret", state.get("secret") or secrets.token_hex(16))
        nginx.local = replace(nginx.local, secret=state.get("secret"))
        stored = state.get("orders")
        last_good = None if stored is None else read_orders(stored)
        self._bulletin = bulletin = Bulletin(state, nginx, last_good)
        self._given = last_good and self._for_configuration(last_good)
        # Without a layout, the files are of a release that numbered the folders.
        layout = read_layout(nginx.folder) or (Layout.by_pool_number(last_good) if last_good else Layout())
        write_layout(nginx.folder, layout)
        options = disks or [DiskOption(nginx.folder)]
        self.disks = Disks(options, nginx.folder, layout.shared, state.get("mounts", {}), bulletin.purged)
        self.problems = Problems()
        self._pins = pins = PinStore(state, self.disks, nginx.local.tuning.levels)
        self._configurer = Configurer(nginx, nginx.local, layout)
        self._filler = Filler(pins, nginx, bulletin, pace, lambda: self.serving, uplink.count_fill)
        self._follower = Follower(
            state, nginx, self._configurer, pins, self._filler, manager, pace, self.problems, self._given
        )
        self._purging = Purging(state, bulletin, self.disks, pins, self._filler, manager)
        self._prepositioner = Prepositioner(
            nginx, pace, self._filler.throttle, lambda: self.serving, self._look_up, uplink.count_fill
        )
        self._upkeep = Upkeep(state, nginx, pins, manager, uplink.log, log_space)
        self._alarms = defaultdict[Job, Event](Event)  # Each wakes a job's thread.
        self._has_asked = Event()
        self._is_closed = False
        self._telling = Lock()
        self._crash: Exception | None = None  # Of a thread.
        if not nginx.build.has_lua:
            _log.warning("%s", WITHOUT_LUA)

    @property
    def serving(self) -> Serving | None:
        return self._configurer.serving

    def run(self) -> NoReturn:
        pace = self._pace
        for job in (self.follow_orders, self.purge, self.fill, self.report_demand, self.answer, self.tell_status):
            self._repeat(job, pace.poll)
        for job in (self.check_disks, self.measure, self.tend_files, self.preposition):
            self._repeat(job, pace.upkeep)
        rested_at = 0.0
        while self._crash is None:
            self.take_orders()
            if self._uplink.await_alert(pace.poll):
                self._wake(self.answer)
                time.sleep(max(rested_at - time.monotonic(), 0))
                rested_at = time.monotonic() + pace.rest
        raise self._crash

    def round(self) -> bool:
        """Do the jobs once, in turn. Returns whether anything changed."""
        before = self.serving, self._pins.files
        self.report_demand()
        self.take_orders()
        for job in (self.check_disks, self.follow_orders, self.purge, self.fill, self.follow_orders, self.measure):
            job()
        self.tell_status()
        return self.serving is not before[0] or self._pins.files is not before[1]

    def take_orders(self) -> None:
        """Without the controller, the last orders still hold."""
        bulletin = self._bulletin
        urgent = bulletin.urgent
        if self._uplink.may_be_a_stranger:  # A controller that has just started withholds purges until it has this.
            self.tell_status()
        with self.problems.noting("orders"):
            try:
                if (orders := self._uplink.new_orders()) is not None:
                    bulletin.take(Urgent.of(orders))
                    self._take(orders)
            except RemovedError:  # It will hear of no more purges, so load balancers must stop sending it viewers.
                bulletin.take(urgent.model_copy(update={"drained": True}))
                if self._given is not None:
                    self._take(self._given)
                raise
        if bulletin.urgent is not urgent:
            self._publish()
            self._wake(self.purge, self.tell_status)
        self._has_asked.set()

    def follow_orders(self) -> None:
        self._has_asked.wait(_FIRST_ORDERS_SECONDS)
        self._has_asked.set()
        before = self.serving
        if before is None:
            self._publish()
        if self._given is not None:
            self._follower.follow(self._given)
        if self.serving is not before:
            self._publish()
            self._wake(self.purge, self.fill, self.tell_status)

    def purge(self) -> None:
        if (serving := self.serving) is None or not self._follower.is_indexed:
            return
        with self.problems.noting("purge"):
            if self._state.get("files_need_correcting"):
                correct_stored_files(self.nginx.folder)
                self._state.put("files_need_correcting", False)
            purge = self._purging.purge if self.nginx.build.has_lua else self._purging.purge_without_lua
            purge(serving, lambda: self._wake(self.tell_status))

    def fill(self) -> None:
        with self.problems.noting("fill"):
            self._filler.fill(making_room=self._follower.is_making_room)

    def report_demand(self) -> None:
        with self.problems.noting("report"):
            self._uplink.report_demand(self._given.slice if self._given else 1, self._pace.clock())

    def answer(self) -> None:
        """Answer the controller's questions. A lookup that gets no answer says so itself."""
        with suppress(CachewrightError):
            if (asked := self._uplink.new_questions()) is None:
                return
            self._prepositioner.wanted = asked.prepositions
            self._wake(self.preposition)
            if asked.purges_after is not None:
                self._uplink.answer(Answers(purges=self._purging.done_after(asked.purges_after)))
            if lookups := {url: self._look_up(url) for url in asked.lookups}:
                self._uplink.answer(Answers(lookups=lookups))

    def preposition(self) -> None:
        with self.problems.noting("preposition"):
            self._prepositioner.work(lambda trigger, done: self._uplink.answer(Answers(prepositions={trigger: done})))

    def check_disks(self) -> None:
        before = self.disks.all
        with self.problems.noting("disks"):
            self._upkeep.check_disks()
        self._publish()
        if [(disk.state, disk.epoch) for disk in self.disks.all] != [(disk.state, disk.epoch) for disk in before]:
            self._wake(self.measure, self.follow_orders, self.fill, self.tell_status)

    def measure(self) -> None:
        if self.serving is not None and self.nginx.build.has_lua:
            self._upkeep.brief_manager()
            if not self.manager.is_running:
                self._wake(self.follow_orders)

    def tend_files(self) -> None:
        with self.problems.noting("files"):
            self._upkeep.tend_files()

    def tell_status(self) -> None:
        with self._telling, self.problems.noting("status"):
            self._uplink.tell(self._status())

    def close(self) -> None:
        self._is_closed = True
        self._follower.close()
        self._configurer.resolver.close()
        self._uplink.close()
        self._upkeep.close()
        self._state.close()

    def _look_up(self, url: str) -> Holding:
        return look_up(url, self.nginx, self._pins, self.manager)

    def _for_configuration(self, orders: Orders) -> Orders:
        """With Lua, a purge or a drain changes nothing in the configuration."""
        return (Urgent() if self.nginx.build.has_lua else self._bulletin.urgent).put_into(orders)

    def _take(self, orders: Orders) -> None:
        if (given := self._for_configuration(orders)) != self._given:
            self._given = given
            self._wake(self.follow_orders)

    def _publish(self) -> None:
        with self.problems.noting("runtime"):
            self._bulletin.publish(self.disks.all, is_running=bool(self.serving or self.nginx.mark()))

    def _wake(self, *jobs: Job) -> None:
        for job in jobs:
            self._alarms[job].set()

    def _repeat(self, job: Job, interval: float) -> None:
        """Start a thread that does the job at each interval, and whenever it is woken."""
        alarm = self._alarms[job]

        def keep_at_it() -> None:
            try:
                while not self._is_closed:
                    alarm.clear()
                    job()
                    alarm.wait(interval)
            except Exception as error:  # An agent that lacks a job mustn't go on looking well.
                self._crash = error

        Thread(target=keep_at_it, daemon=True).start()

    def _status(self) -> Status:
        serving = self.serving
        orders = serving.orders if serving else None
        pins, unpinnable = (orders.pins, self._filler.unpinnable(orders)) if orders else ((), {})
        held = self._follower.held()
        settled = held.union(unpinnable)
        purged = self._bulletin.purged  # Before their counts, which are then sure to be there.
        problems = dict.fromkeys(filter(None, [*self._upkeep.problems(), *self.problems.by_part().values()]))
        holdings = self._upkeep.holdings
        hosts = hosts_of(orders.tenants) if orders else {}
        return Status(
            version=orders.version if orders else 0,
            generation=orders.generation if orders else 0,
            serving=self.nginx.mark() is not None,
            wanted=sum(pin.size for pin in pins),
            loaded=sum(pin.size for pin in pins if pin.title in settled and self._filler.is_loaded(pin)),
            purged=purged,
            problem=" ".join(problems)[:_LONGEST_TEXT],
            held=tuple(sorted(held)),
            protocol=PROTOCOL,
            stored=holdings.bytes_by_host if holdings else None,
            manager=self.manager.status,
            agreement=self._follower.agreement_status,
            removed=self._purging.removed,
            waiting=self._filler.waiting,
            warnings=tuple(warning[:_LONGEST_TEXT] for warning in self._warnings()),
            unpinnable=dict(list(unpinnable.items())[:_UNPINNABLE_TOLD]),
            disks=self._upkeep.disk_statuses(),
            counters=counters_of(hosts, self._uplink.viewer_counts, self.nginx.ask("/counters") or ""),
            serves_https=bool(self.nginx.local.tls_listen),
            certificate_expires=self._configurer.certificate.pair.expires if self._configurer.certificate else None,
            pinned=self._pins.bytes_by_host(),
            drained=self._bulletin.urgent.drained,
            drain_time=self._bulletin.urgent.drain_time,
        )

    def _warnings(self) -> Iterator[str]:
        if not self.nginx.build.has_lua:
            yield WITHOUT_LUA
        if refusals := list(self._filler.refused.values()):
            yield f"{units.count(len(refusals), 'planned file')} can't be pinned, such as {refusals[0]}."
        if self._configurer.certificate is not None:
            yield from self._configurer.certificate.warnings("Its certificate")
        if (serving := self.serving) is not None:
            yield from about_hosts(serving.orders, self.nginx)
            yield from self._upkeep.warnings(serving.orders.capacity)
            faults = (self.nginx.ask("/unsliceable") or "").splitlines()
            yield from about_unsliceable(faults, hosts_of(serving.orders.tenants))
