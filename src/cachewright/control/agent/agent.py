"""One agent's round: report, fetch orders, and bring nginx and the pins in line with them."""

import logging
import secrets
import ssl
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from cachewright.control.agent.access_log import AccessLog
from cachewright.control.agent.loading import Loader, LoadError
from cachewright.control.agent.shelf import Shelf
from cachewright.control.agent.uplink import Uplink
from cachewright.control.database import Database
from cachewright.control.nginx.config import Local, render
from cachewright.control.nginx.process import Nginx
from cachewright.control.protocol import Orders, Pin, Status
from cachewright.errors import CachewrightError, printable

_MIGRATIONS = [
    """CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE pins (url TEXT PRIMARY KEY, title TEXT NOT NULL, length INTEGER NOT NULL);
    CREATE INDEX pins_by_title ON pins (title)"""
]
_DAY = 86_400
_log = logging.getLogger("cachewright")


@dataclass(frozen=True)
class Pace:
    poll: float = 5.0  # Seconds between rounds. The other waits are counted in these.
    clock: Callable[[], float] = time.time
    resolution: float = 60.0  # Of reported times.


_GRACE, _FILLING, _RETRY, _AUDIT = 3, 6, 12, 120


class Agent:
    def __init__(
        self, folder: Path, controller: str, token: str, local: Local, pace: Pace, trust: ssl.SSLContext
    ) -> None:
        self._database, self._pace = Database(folder / "agent.sqlite", _MIGRATIONS), pace
        self._database.put("secret", secret := self._database.get("secret") or secrets.token_hex(16))
        self.local = replace(local, secret=secret)
        self.nginx = Nginx(folder, local.inner_port, daemon=local.scale is None)
        self._uplink = Uplink(controller, token, self._database, AccessLog(folder / "logs", pace.resolution), trust)
        self._shelf, self._loader = Shelf(self._database, self.nginx), Loader(self.nginx, self.local, self._on_bytes)
        stored = self._database.get("orders")
        self.orders = None if stored is None else Orders.model_validate_json(stored)
        self._leaving: dict[str, float] = {}  # Pins that peers were told to stop using, and when they may go.
        self._retry_at: dict[str, float] = {}
        self._applied: tuple[object, ...] = ()
        self._routed = frozenset[str]()  # The pins that nginx is confirmed to serve.
        self.mark, self._generation, self._audit_at, self._told_at, self._free_at = "", 0, 0.0, 0.0, 0.0
        self.problems: dict[str, str] = {}

    def report_demand(self) -> None:
        self._uplink.report_demand()

    def round(self) -> bool:
        """Returns whether anything changed. Without the controller, the last orders still hold."""
        before = self.orders, self.mark
        with self._trying("report"):
            self.report_demand()
        with self._trying("orders"):
            self.orders = self._uplink.new_orders() or self.orders
        if self.orders is not None:
            with self._trying("nginx"):
                self._follow(self.orders)
        self._tell()
        return self.orders is not before[0] or self.mark != before[1]

    def status(self) -> Status:
        pins, files = self.orders.pins if self.orders else (), self._shelf.files
        return Status(
            generation=self._generation,
            serving=self.nginx.mark() is not None,
            wanted=sum(pin.size for pin in pins),
            loaded=sum(pin.size for pin in pins if not self._missing(pin)),
            purged=self._database.get("purged", 0),
            problem=" ".join(self.problems.values())[:2000],
            held=tuple(sorted((self._routed - self._leaving.keys()) & files.keys())),
        )

    def close(self) -> None:
        self._uplink.close()
        self._database.close()

    def _follow(self, orders: Orders) -> None:
        now = time.monotonic()
        if now >= self._audit_at:
            self._shelf.audit()
            self._audit_at = now + _AUDIT * max(self._pace.poll, 1)
        wanted = {pin.title for pin in orders.pins}
        # Old pins stay until their successors may be loaded, and until the peers have heard that they are going.
        going = self._shelf.files.keys() - wanted if self._window_is_open(orders) or not orders.capacity else set()
        self._leaving = {title: self._leaving.get(title, now + _GRACE * self._pace.poll) for title in going}
        self._shelf.remove([title for title, due in self._leaving.items() if due <= now])
        self._apply(orders)
        if titles := {
            title for number, own in orders.purges.items() if number > self._database.get("purged", 0) for title in own
        }:
            time.sleep(min(self._pace.poll, 1))  # For requests that began under the old configuration.
            self._shelf.purge(titles)
            self._database.put("purged", max(orders.purges))
        self._fill(orders)
        self._apply(orders)

    def _apply(self, orders: Orders) -> None:
        pinned, reactive = frozenset(self._shelf.files), self._reactive(orders)
        if self._applied[1:] == (pinned, reactive) and self._applied[0] is orders and self.nginx.mark() == self.mark:
            return
        config = render(orders, self.local, pinned, reactive)
        self.nginx.apply(config)
        self._applied, self._routed = (orders, pinned, reactive), pinned
        self.mark, self._generation = config.mark, orders.generation

    def _reactive(self, orders: Orders) -> tuple[float, ...]:
        """A pool grows only as the pins that it is to replace go."""
        used = self._used(orders)
        spaces = [
            max(space - max(used[pool] - room, 0), 0)
            for pool, (space, room) in enumerate(zip(orders.reactive, orders.pin_room, strict=True))
        ]
        shrink = min(1.0, max(orders.capacity - sum(used.values()), 0) / (sum(spaces) or 1))
        return tuple(space * shrink for space in spaces)

    def _used(self, orders: Orders) -> dict[int, float]:
        pools, used = {tenant.host: tenant.pool for tenant in orders.tenants}, defaultdict[int, float](float)
        for title, files in self._shelf.files.items():
            used[pools.get(title.partition("/")[0], -1)] += self._size(sum(files.values()))
        return used

    def _fill(self, orders: Orders) -> None:
        pools, used = {tenant.host: tenant.pool for tenant in orders.tenants}, self._used(orders)
        room, uncached = orders.capacity - sum(orders.reactive), set(orders.uncached)
        until = time.monotonic() + _FILLING * self._pace.poll if self._pace.poll else float("inf")
        for pin in orders.pins:
            if not (urls := self._missing(pin)) or pin.wait or pin.title in uncached:
                continue
            if time.monotonic() > until or not self._window_is_open(orders):
                return
            if time.monotonic() < self._retry_at.get(pin.title, 0):
                continue
            pool = pools[pin.title.partition("/")[0]]
            try:
                versions = {url: self._loader.describe(url) for url in urls}
                size = self._size(sum(version.length for version in versions.values()))
                if size > min(room - sum(used.values()), orders.pin_room[pool] - used[pool]):
                    if self._leaving.keys() & self._shelf.files.keys():
                        return
                    raise LoadError(f"{pin.title}: it is larger than the room that is left")
                for url, version in versions.items():
                    self._loader.load(url, version, pin.peer, pool if orders.from_reactive else None)
            except LoadError as error:
                self._shelf.delete_files(urls)
                self._retry_at[pin.title] = time.monotonic() + _RETRY * max(self._pace.poll, 0.1)
                self._note("fill", f"Can't pin {error}.")
                continue
            self._shelf.add(pin.title, {url: version.length for url, version in versions.items()})
            used[pool] += size
        if not any(self._missing(pin) for pin in orders.pins):
            self.problems.pop("fill", None)

    def _missing(self, pin: Pin) -> list[str]:
        held = self._shelf.files.get(pin.title, {})
        return [url for url in pin.urls if url not in held]

    def _size(self, length: int) -> float:
        return length / (self.local.scale or 1)

    def _window_is_open(self, orders: Orders) -> bool:
        return orders.window is None or (self._pace.clock() - orders.window[0]) % _DAY < orders.window[1]

    def _on_bytes(self, count: int) -> None:
        """Keeps to the rate cap, and keeps the controller from taking a long fill for silence."""
        if self.orders is not None and self.orders.fill_rate and not self.local.scale:
            self._free_at = max(self._free_at, time.monotonic() - 0.1) + count / self.orders.fill_rate
            time.sleep(max(0.0, self._free_at - time.monotonic()))
        if 0 < self._pace.poll < time.monotonic() - self._told_at:
            self._tell()

    def _tell(self) -> None:
        with self._trying("status"):
            self._told_at = time.monotonic()
            self._uplink.tell(self.status())

    @contextmanager
    def _trying(self, part: str) -> Iterator[None]:
        try:
            yield
        except (CachewrightError, OSError) as error:
            self._note(part, str(error))
        else:
            self.problems.pop(part, None)

    def _note(self, part: str, problem: str) -> None:
        if problem not in self.problems.values() and not self.local.scale:
            _log.warning("%s", printable(problem))
        self.problems[part] = problem
