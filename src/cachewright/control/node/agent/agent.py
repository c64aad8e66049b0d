"""An agent's jobs. Each has a thread, so that a purge, a drain or the status waits for no fill and no report."""

import logging
import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from threading import Event, Thread
from typing import NoReturn

from cachewright.control.node.agent.configuring import Configurer, Serving
from cachewright.control.node.agent.error_log import ErrorLog
from cachewright.control.node.agent.filling import Filler
from cachewright.control.node.agent.following import Follower
from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.agent.pace import Pace
from cachewright.control.node.agent.problems import Problems
from cachewright.control.node.agent.purging import Purger
from cachewright.control.node.agent.unsliceable import about_unsliceable
from cachewright.control.node.agent.uplink import RemovedError, Uplink
from cachewright.control.node.nginx.build import WITHOUT_LUA
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.node.storage.upgrade import correct_stored_files
from cachewright.control.node.storage.usage import bytes_by_host
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.numbered import read_orders
from cachewright.control.protocol.orders import hosts_of
from cachewright.control.protocol.reports import Status
from cachewright.formats.database import Database
from cachewright.model import units

_MIGRATIONS = [
    """CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE pins (url TEXT PRIMARY KEY, title TEXT NOT NULL, length INTEGER NOT NULL);
    CREATE INDEX pins_by_title ON pins (title)""",
    "INSERT INTO settings SELECT 'files_need_correcting', 'true' FROM settings WHERE name = 'orders'",
    "SELECT 1",  # The orders go by name from here on, which an earlier release couldn't read.
]
_PURGES_REMEMBERED = 200
_UNPINNABLE_TOLD = 10_000
_LONGEST_TEXT = 2000
_log = logging.getLogger(__name__)


def open_state(folder: Path) -> Database:
    return Database(folder / "agent.sqlite", _MIGRATIONS)


class Agent:
    def __init__(
        self, database: Database, nginx: Nginx, uplink: Uplink, pace: Pace, manager: ManagerProcess | None = None
    ) -> None:
        self.manager = manager or ManagerProcess(nginx.folder)
        self._database = database
        self.nginx = nginx
        self._uplink = uplink
        self._pace = pace
        database.put("secret", database.get("secret") or secrets.token_hex(16))
        self.local = replace(nginx.local, secret=database.get("secret"))
        stored = database.get("orders")
        self._given = None if stored is None else read_orders(stored)
        self.problems = Problems()
        self._error_log = ErrorLog(nginx.folder)
        self._pins = PinStore(database, nginx)
        self._configurer = Configurer(nginx, self.local, self._given)
        self._filler = Filler(self._pins, nginx, self.local, pace, lambda: self.serving, uplink.count_fill)
        self._follower = Follower(
            database, nginx, self._configurer, self._pins, self._filler, self.manager, pace, self.problems, self._given
        )
        self._stored: dict[str, float] | None = None
        self._tell_now = Event()
        self._crash: Exception | None = None  # Of a thread.
        if not nginx.build.has_lua:
            _log.warning("%s", WITHOUT_LUA)

    @property
    def serving(self) -> Serving | None:
        return self._configurer.serving

    def run(self) -> NoReturn:
        poll = self._pace.poll
        purge_now = Event()
        fill_now = Event()
        self._repeat(self.tell_status, poll, self._tell_now)
        self._repeat(self.purge, poll, purge_now)
        self._repeat(self.fill, poll, fill_now)
        self._repeat(self.report_demand, poll, Event())
        self._repeat(self.measure_storage, self._pace.measuring, Event())
        while self._crash is None:
            before = self.serving
            self.follow_orders()
            if self.serving is not before:
                for job in (purge_now, fill_now, self._tell_now):
                    job.set()
            time.sleep(self._pace.rest)
            self._uplink.await_alert(poll - self._pace.rest)
        raise self._crash

    def round(self) -> bool:
        """Do the jobs once, in turn. Returns whether anything changed."""
        before = self.serving, self._pins.files
        for job in (self.report_demand, self.follow_orders, self.purge, self.fill, self._follow, self.tell_status):
            job()
        return self.serving is not before[0] or self._pins.files is not before[1]

    def report_demand(self) -> None:
        with self.problems.noting("report"):
            self._uplink.report_demand(self._given.slice if self._given else 1, self._pace.clock())

    def follow_orders(self) -> None:
        """Without the controller, the last orders still hold."""
        with self.problems.noting("orders"):
            try:
                self._given = self._uplink.new_orders() or self._given
            except RemovedError:  # It will hear of no more purges, so load balancers must stop sending it viewers.
                if self._given is not None and not self._given.drained:
                    self._given = self._given.model_copy(update={"drained": True})
                raise
        self._follow()

    def purge(self) -> None:
        """Remove the files that nginx has been told neither to serve nor to store."""
        if self.serving is None:
            return
        orders = self.serving.orders
        database = self._database
        with self.problems.noting("purge"):
            if database.get("files_need_correcting"):
                correct_stored_files(self.nginx.folder)
                database.put("files_need_correcting", False)
            done = database.get("purged", 0)
            if not (purges := {number: purge for number, purge in orders.purges.items() if number > done}):
                return
            time.sleep(self._pace.rest + 0.1)  # For requests that began under the old configuration.
            purger = Purger(purges, orders.naming.key)
            # A fetch that began before the purge would store the old bytes after it.
            if purger.names_any([*self.nginx.fetching(self.local.secret), *self._filler.loading]):
                return
            removed = database.get("removed", {}) | purger.remove(self.nginx, self._pins)
            with database.transaction():
                database.put("removed", dict(list(removed.items())[-_PURGES_REMEMBERED:]))
                database.put("purged", max(purges))
            self._tell_now.set()

    def fill(self) -> None:
        with self.problems.noting("fill"):
            self._filler.fill(making_room=self._follower.is_making_room)

    def measure_storage(self) -> None:
        with self.problems.noting("storage"):
            self._stored = bytes_by_host(self.nginx.folder / "reactive")

    def tell_status(self) -> None:
        with self.problems.noting("status"):
            self._uplink.tell(self._status())

    def close(self) -> None:
        self._follower.close()
        self._configurer.resolver.close()
        self._uplink.close()
        self._error_log.close()
        self._database.close()

    def _follow(self) -> None:
        if self._given is not None:
            self._follower.follow(self._given)

    def _repeat(self, job: Callable[[], None], interval: float, wake: Event) -> None:
        """Start a thread that does the job at each interval, and whenever `wake` is set."""

        def keep_at_it() -> None:
            try:
                while True:
                    job()
                    wake.wait(interval)
                    wake.clear()
            except Exception as error:  # An agent that lacks a job mustn't go on looking well.
                self._crash = error

        Thread(target=keep_at_it, daemon=True).start()

    def _status(self) -> Status:
        serving = self.serving
        orders = serving.orders if serving else None
        pins, unpinnable = (orders.pins, self._filler.unpinnable(orders)) if orders else ((), {})
        held = self._follower.held()
        settled = held.union(unpinnable)
        return Status(
            version=orders.version if orders else 0,
            generation=orders.generation if orders else 0,
            serving=self.nginx.mark() is not None,
            wanted=sum(pin.size for pin in pins),
            loaded=sum(pin.size for pin in pins if pin.title in settled and self._filler.is_loaded(pin)),
            purged=self._database.get("purged", 0),
            problem=" ".join(self.problems.by_part().values())[:_LONGEST_TEXT],
            held=tuple(sorted(held)),
            protocol=PROTOCOL,
            stored=self._stored,
            manager=self._follower.manager_status,
            agreement=self._follower.agreement_status,
            removed=self._database.get("removed", {}),
            waiting=self._filler.waiting,
            warnings=tuple(warning[:_LONGEST_TEXT] for warning in self._warnings()),
            unpinnable=dict(list(unpinnable.items())[:_UNPINNABLE_TOLD]),
        )

    def _warnings(self) -> Iterator[str]:
        if not self.nginx.build.has_lua:
            yield WITHOUT_LUA
        if refusals := list(self._filler.refused.values()):
            yield f"{units.count(len(refusals), 'planned file')} can't be pinned, such as {refusals[0]}."
        if (serving := self.serving) and (faults := self.nginx.unsliceable(self.local.secret)):
            yield from about_unsliceable(faults, hosts_of(serving.orders.tenants))
