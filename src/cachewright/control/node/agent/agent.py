"""One agent's round: report, fetch orders, and bring nginx and the pins in line with them."""

import logging
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cachewright.control.node.agent.filling import Filler
from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.agent.pace import Pace
from cachewright.control.node.agent.purging import Purger, purges_after
from cachewright.control.node.agent.resolver import Resolver, addresses_in
from cachewright.control.node.agent.uplink import Uplink
from cachewright.control.node.agreement.service import Agreement
from cachewright.control.node.nginx.build import WITHOUT_LUA
from cachewright.control.node.nginx.config import render
from cachewright.control.node.nginx.process import Nginx, write_private
from cachewright.control.node.storage.layout import (
    Layout,
    link_moving_files,
    read_layout,
    remove_other_folders,
    unlink_moved_files,
    write_layout,
)
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.node.storage.upgrade import correct_stored_files
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.numbered import read_orders
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import Status, Usage
from cachewright.errors import CachewrightError, printable
from cachewright.formats.database import Database
from cachewright.model import units

_MIGRATIONS = [
    """CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE pins (url TEXT PRIMARY KEY, title TEXT NOT NULL, length INTEGER NOT NULL);
    CREATE INDEX pins_by_title ON pins (title)""",
    "INSERT INTO settings SELECT 'files_need_correcting', 'true' FROM settings WHERE name = 'orders'",
]
_PURGES_REMEMBERED, _UNPINNABLE_TOLD = 200, 10_000
_log = logging.getLogger(__name__)


def open_state(folder: Path) -> Database:
    return Database(folder / "agent.sqlite", _MIGRATIONS)


class Agent:
    def __init__(
        self, database: Database, nginx: Nginx, uplink: Uplink, pace: Pace, manager: ManagerProcess | None = None
    ) -> None:
        self.manager = manager or ManagerProcess(nginx.folder)
        self._database, self.nginx, self._uplink, self._pace = database, nginx, uplink, pace
        database.put("secret", secret := database.get("secret") or secrets.token_hex(16))
        self.local = replace(nginx.local, secret=secret)
        self._pins, self._resolver = PinStore(database, nginx), Resolver()
        self._filler = Filler(self._pins, nginx, self.local, pace, self._keep_alive)
        stored = self._database.get("orders")
        self._given = None if stored is None else read_orders(stored)
        self.layout = self._open_layout()
        # The controller's, with the pins and the routes that the managers have agreed on, if they plan.
        self.orders = None if self._given is None or self._given.terms else self._given
        self._agreement = Agreement(nginx.folder, pace.clock)
        self._leaving: dict[str, float] = {}  # Pins that peers were told to stop using, and when they may go.
        self._applied: tuple[object, ...] = ()
        self._routed = frozenset[str]()  # The pins that nginx is confirmed to serve.
        self.mark, self._generation, self._audit_at, self._told_at = "", 0, 0.0, 0.0
        self._is_managed, self._files_changed = database.get("is_managed", False), False
        self.problems: dict[str, str] = {}
        if not nginx.build.has_lua:
            _log.warning("%s", WITHOUT_LUA)

    def report_demand(self) -> None:
        loaded, now = self._filler.loader.loaded, self._pace.clock()
        self._uplink.add_usage(
            Usage(time=now, host=host, kind="fill", detail=source, bytes=size, fetched=size)
            for (host, source), size in loaded.items()
        )
        loaded.clear()
        self._uplink.report_demand(self._given.slice if self._given else 1)

    def round(self) -> bool:
        """Returns whether anything changed. Without the controller, the last orders still hold."""
        before = self.orders, self.mark
        with self._trying("report"):
            self.report_demand()
        with self._trying("orders"):
            self._given = self._uplink.new_orders() or self._given
        if self._given is not None:
            with self._trying("planner"):
                self._take_orders(self._given)
        if self.orders is not None:
            with self._trying("nginx"):
                self._follow(self.orders)
        self._tell()
        return self.orders is not before[0] or self.mark != before[1]

    def status(self) -> Status:
        pins, files = self.orders.pins if self.orders else (), self._pins.files
        unpinnable = self._filler.unpinnable(self.orders) if self.orders else {}
        return Status(
            generation=self._generation,
            serving=self.nginx.mark() is not None,
            wanted=sum(pin.size for pin in pins),
            loaded=sum(pin.size for pin in pins if self._filler.is_loaded(pin)),
            purged=self._database.get("purged", 0),
            problem=" ".join(self.problems.values())[:2000],
            held=tuple(sorted((self._routed - self._leaving.keys()) & files.keys())),
            protocol=PROTOCOL,
            manager=self.manager.status,
            agreement=self._agreement.status,
            removed=self._database.get("removed", {}),
            waiting=self._filler.waiting,
            warnings=tuple(warning[:2000] for warning in self._warnings()),
            unpinnable=dict(list(unpinnable.items())[:_UNPINNABLE_TOLD]),
        )

    def close(self) -> None:
        self.manager.stop()
        self._agreement.close()
        self._resolver.close()
        self._uplink.close()
        self._database.close()

    def _open_layout(self) -> Layout:
        """Without one, the files were stored by an earlier release, under the orders that it left."""
        if (layout := read_layout(self.nginx.folder)) is None:
            layout = Layout() if self._given is None else Layout.by_pool_number(self._given)
            write_layout(self.nginx.folder, layout)
        return layout

    def _warnings(self) -> Iterator[str]:
        if not self.nginx.build.has_lua:
            yield WITHOUT_LUA
        if refusals := self._filler.reasons(final=True):
            yield f"{units.count(len(refusals), 'planned file')} can't be pinned, such as {refusals[0]}."

    def _take_orders(self, given: Orders) -> None:
        if given.terms is not None and not self.nginx.build.has_lua:
            self.orders = given
            raise CachewrightError("It pins nothing: planner = 'managers' needs nginx's Lua module. Install that.")
        unpinnable = self._filler.unpinnable(self.orders) if self.orders and given.terms else {}
        self.orders = self._agreement.follow(given, self._pins.files, unpinnable)
        if problem := self._agreement.problem:
            raise CachewrightError(problem)

    def _follow(self, orders: Orders) -> None:
        if time.monotonic() >= self._audit_at:
            self._pins.audit()
            self._audit_at = time.monotonic() + self._pace.audit
        self._resolver.refresh(addresses_in(orders))
        failures = [f"{address} doesn't resolve ({why})." for address, why in self._resolver.failures.items()]
        self._note("names", " ".join(failures))
        self._retire_pins(orders)
        self._apply(orders)
        with self._trying("manager"):
            self._brief_manager(orders)
        if self._database.get("files_need_correcting"):
            correct_stored_files(self.nginx.folder, self._keep_alive)
            self._database.put("files_need_correcting", False)
        self._purge(orders)
        self._filler.fill(orders, self.layout, making_room=bool(self._leaving.keys() & self._pins.files.keys()))
        self._note("fill", next((f"Can't pin {reason}." for reason in self._filler.reasons(final=False)), ""))
        self._apply(orders)

    def _brief_manager(self, orders: Orders) -> None:
        """The cache runs as lru until its manager has first answered, which may take a minute of compiling."""
        cooperation = orders.cooperation if self.nginx.build.has_lua else None
        brief: dict[str, object] = {
            "cooperation": cooperation,
            "reactive": self._reactive(orders),
            "pins": (),
            "routes": {},
        }
        self.manager.follow(orders.model_copy(update=brief), self.local.tuning.levels)
        if self._is_managed != (cooperation is not None):
            self._is_managed = self._files_changed = cooperation is not None
            self._database.put("is_managed", self._is_managed)
            self._apply(orders)
        if self._is_managed and self._files_changed:
            self._files_changed = False
            self.manager.call("audit")

    def _retire_pins(self, orders: Orders) -> None:
        """Old pins stay until their successors may be loaded, and until the peers have heard that they are going."""
        now, unwanted = time.monotonic(), self._pins.files.keys() - {pin.title for pin in orders.pins}
        is_overfull = sum(self._filler.used(orders).values()) > orders.capacity
        going = unwanted if is_overfull or self._filler.window_is_open(orders) else set()
        self._leaving = {title: self._leaving.get(title, now + self._pace.grace) for title in going}
        self._pins.remove([title for title, due in self._leaving.items() if due <= now])

    def _purge(self, orders: Orders) -> None:
        """nginx neither serves nor stores these by now."""
        if not (purges := purges_after(self._database.get("purged", 0), orders)):
            return
        time.sleep(min(self._pace.poll + 0.1, 1))  # For requests that began under the old configuration.
        purger = Purger(purges, orders.naming.key)
        if purger.is_still_fetching(self.nginx, self.local.secret):
            return
        removed = self._database.get("removed", {}) | purger.remove(self.nginx, self._pins, self._keep_alive)
        with self._database.transaction():
            self._database.put("removed", dict(list(removed.items())[-_PURGES_REMEMBERED:]))
            self._database.put("purged", max(purges))
        self._files_changed = True

    def _apply(self, orders: Orders) -> None:
        pinned, reactive = frozenset(self._pins.files), self._reactive(orders)
        basis = pinned, reactive, self._resolver.known, self._is_managed
        if self._applied[1:] == basis and self._applied[0] is orders and self.nginx.mark() == self.mark:
            return
        if orders.peer_tls is not None:
            write_private(self.nginx.folder / "peer.pem", (orders.peer_tls.certificate + orders.peer_tls.key).encode())
        is_managed = self._is_managed and self.nginx.build.has_lua and orders.cooperation is not None
        local = replace(self.local, socket_folder=str(self.nginx.folder), is_managed=is_managed)
        layout = self.layout.for_orders(orders)
        config = render(orders, local, self.nginx.build, pinned, reactive, layout, self._resolver)
        link_moving_files(self.nginx.folder, self.layout, layout, self._keep_alive)
        self.nginx.apply(config)
        if layout != self.layout:
            unlink_moved_files(self.nginx.folder, self.layout, layout, self._keep_alive)
            write_layout(self.nginx.folder, layout)
            self.layout = layout
        self._applied, self._routed = (orders, *basis), pinned
        self.mark, self._generation = config.mark, orders.generation
        remove_other_folders(self.nginx.folder, in_use=layout.space_by_folder(orders, reactive))

    def _reactive(self, orders: Orders) -> dict[str, float]:
        """A pool grows only as the pins that it is to replace go."""
        used = self._filler.used(orders)
        spaces = {
            pool: max(space - max(used[pool] - orders.pin_room[pool], 0), 0) for pool, space in orders.reactive.items()
        }
        shrink = min(1.0, max(orders.capacity - sum(used.values()), 0) / (sum(spaces.values()) or 1))
        return {pool: space * shrink for pool, space in spaces.items()}

    def _keep_alive(self) -> None:
        """So that the controller doesn't take a long task for silence."""
        if 0 < self._pace.poll < time.monotonic() - self._told_at:
            self._tell()

    def _tell(self) -> None:
        with self._trying("status"):
            self._told_at = time.monotonic()
            status = self.status()
            self._agreement.hold(status.held or ())
            self._uplink.tell(status)

    @contextmanager
    def _trying(self, part: str) -> Iterator[None]:
        try:
            yield
        except (CachewrightError, OSError) as error:
            self._note(part, str(error))
        else:
            self._note(part, "")

    def _note(self, part: str, problem: str) -> None:
        if not problem:
            self.problems.pop(part, None)
            return
        if problem not in self.problems.values():
            _log.warning("%s", printable(problem))
        self.problems[part] = problem
