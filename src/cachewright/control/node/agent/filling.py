"""Loading the pins that a cache lacks: the most useful first, within its space, its window and its rate."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from cachewright.control.node.agent.configuring import Serving
from cachewright.control.node.agent.loading import Loader, LoadError, OnLoaded, UnpinnableError, Version
from cachewright.control.node.agent.pace import Pace, Throttle
from cachewright.control.node.agent.urgent import Bulletin
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.nginx.zones import FILES_PER_MB, index_mb
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.node.storage.purging import Purger
from cachewright.control.protocol.orders import Orders, Pin, pools_by_host
from cachewright.model.clock import HOUR
from cachewright.model.tenant import host_of

_FAILURES_IN_A_ROW = 3  # Then the rest of the title waits too, since its origin is likely down.
_INDEX_FILL = 0.9  # With its index full, nginx would evict pins.


@dataclass(frozen=True)
class Setback:
    reason: str
    is_final: bool
    wait: float
    until: float


class _PurgedError(Exception):
    """A purge has begun of the files that are being loaded."""


class Filler:
    """One thread fills. Any may read its public attributes, which are only ever replaced."""

    def __init__(
        self,
        pins: PinStore,
        nginx: Nginx,
        bulletin: Bulletin,
        pace: Pace,
        serving: Callable[[], Serving | None],
        on_loaded: OnLoaded,
    ) -> None:
        self._pins = pins
        self._folder = nginx.folder
        self._bulletin = bulletin
        self._pace = pace
        self._serving = serving
        self._loader = Loader(nginx, pins, self._on_bytes, on_loaded)
        self._setbacks: dict[str, Setback] = {}  # By URL.
        self._rate: float | None = None
        self.throttle = Throttle()
        self._audit_at = 0.0
        self._audited: list[tuple[str, int]] = []  # The disks, each at its epoch.
        self._loading: Sequence[str] = ()
        self._is_purged = False  # Whether a purge has named one of those.
        self.routable = frozenset(pins.files)  # Titles join in batches, since each change is a reload of nginx.
        self.refused: dict[str, str] = {}  # The URLs that can't be pinned, and why.
        self.waiting = ""  # Why the pins that are missing aren't loading.

    def fill(self, *, making_room: bool) -> None:
        """Load a batch of pins. `making_room` says that old ones are about to go. Raises LoadError while some fail."""
        if (serving := self._serving()) is None:
            return
        disks = [(disk.name, disk.epoch) for disk in self._pins.disks.usable]
        if time.monotonic() >= self._audit_at or disks != self._audited:
            self._pins.audit()
            self._audited = disks
            self._audit_at = time.monotonic() + self._pace.audit
        wanted = {url for pin in serving.orders.pins for url in pin.urls} if self._setbacks else set()
        self._setbacks = {url: setback for url, setback in self._setbacks.items() if url in wanted}
        try:
            self.waiting = self._fill(serving, making_room)
        finally:
            self.routable = frozenset(self._pins.files)
            self.refused = {url: setback.reason for url, setback in self._setbacks.items() if setback.is_final}
        if failure := next((setback for setback in self._setbacks.values() if not setback.is_final), None):
            raise LoadError(f"Can't pin {failure.reason}.")

    def stop_if_named_by(self, purger: Purger) -> None:
        """End the fill that is under way if a purge names its files. This doesn't wait for it, since it may hang."""
        if any(purger.purge_of(url) is not None for url in self._loading):
            self._is_purged = True
            self._pins.delete_unfinished(self._loading)
            self._pins.delete_files(self._loading)

    def is_loaded(self, pin: Pin) -> bool:
        """Tell whether it is, as far as it can be."""
        return self.refused.keys() >= set(self._missing(pin))

    def unpinnable(self, orders: Orders) -> dict[str, str]:
        """Return the titles of which no file can be pinned, and why."""
        refused = self.refused
        return {pin.title: refused[pin.urls[0]] for pin in orders.pins if pin.urls and refused.keys() >= set(pin.urls)}

    def _fill(self, serving: Serving, making_room: bool) -> str:
        """Return why it left pins out, if that was no failure."""
        orders = serving.orders
        until = time.monotonic() + self._pace.filling
        waiting = ""
        used = self._pins.used_by_pool(orders)
        file_count = sum(map(len, self._pins.files.values()))
        most_files = _INDEX_FILL * FILES_PER_MB * index_mb(orders)
        self._rate = orders.fill_rate
        for pin in orders.pins:
            if not (urls := [url for url in self._missing(pin) if self._is_due(url)]):
                continue
            if not self._pace.is_open(orders.window):
                return "The fill window is shut."
            if time.monotonic() > until:
                break
            if pin.wait:
                waiting = "A nearer cache is to load them first."
            elif file_count + len(urls) > most_files:
                waiting = "nginx's index has no room for more files. The machine needs more memory."
            else:
                try:
                    with self._unless_purged(pin.title, urls):
                        if not self._load(serving, pin, urls, used, making_room):
                            return "Old pins are leaving to make room."
                    file_count += len(urls)
                except _PurgedError:
                    waiting = "A purge of them is under way."
        return waiting

    @contextmanager
    def _unless_purged(self, title: str, urls: list[str]) -> Iterator[None]:
        self._is_purged = False
        self._loading = urls
        try:
            if self._bulletin.urgent.is_purging(title, urls):
                raise _PurgedError
            yield
            self._stop_if_purged()
        except _PurgedError:
            self._pins.remove_files({title: set(urls)})
            raise
        finally:
            self._loading = ()

    def _stop_if_purged(self) -> None:
        if self._is_purged:
            raise _PurgedError

    def _load(self, serving: Serving, pin: Pin, urls: list[str], used: dict[str, float], making_room: bool) -> bool:
        """False if it has to wait for room. A file that fails doesn't keep the rest of its title out."""
        orders = serving.orders
        host = host_of(pin.title)
        pool = pools_by_host(orders.tenants)[host]
        versions: dict[str, Version] = {}
        self._try_each(urls, lambda url: versions.update({url: self._loader.describe(url)}))
        on_disks = sum(disk.size for disk in self._pins.disks.usable)
        for_pins = min(orders.capacity - sum(orders.reactive.values()), on_disks)
        room = min(for_pins - sum(used.values()), orders.pin_room[pool] - used[pool])
        if versions and sum(version.length for version in versions.values()) > room:
            for url in () if making_room else versions:
                self._set_back(url, LoadError(f"{pin.title}: it is larger than the room that is left"))
            return not making_room
        reactive = [self._folder / path for path in serving.zones.paths_of(host) if orders.from_reactive]
        disk_of: dict[str, Disk] = {}
        pinned = self._pins.bytes_by_disk()

        def load(url: str) -> None:
            disk = disk_of[url] = self._loader.load(url, versions[url], pin.peer, reactive)
            if pinned[disk.name] + versions[url].length > disk.size:
                self._pins.delete_files([url])
                raise LoadError(f"{url}: the pins have filled the disk {disk.path}")
            pinned[disk.name] += versions[url].length

        if loaded := self._try_each(list(versions), load):
            self._pins.add(pin.title, {url: versions[url].length for url in loaded}, disk_of)
        for url in loaded:
            self._setbacks.pop(url, None)
            used[pool] += versions[url].length
        return True

    def _try_each(self, urls: list[str], step: Callable[[str], None]) -> list[str]:
        """Returns those for which it worked."""
        done = []
        failures = list[LoadError]()
        for url in urls:
            if len(failures) >= _FAILURES_IN_A_ROW:
                self._set_back(url, failures[-1])
                continue
            self._stop_if_purged()
            try:
                step(url)
            except LoadError as error:
                self._set_back(url, error)
                failures = [] if isinstance(error, UnpinnableError) else [*failures, error]
            else:
                done.append(url)
                failures = []
        return done

    def _set_back(self, url: str, error: LoadError) -> None:
        is_final = isinstance(error, UnpinnableError)
        earlier = self._setbacks.get(url)
        wait = min(2 * earlier.wait if earlier else self._pace.retry, HOUR)
        self._setbacks[url] = Setback(str(error), is_final, wait, time.monotonic() + wait)

    def _is_due(self, url: str) -> bool:
        return url not in self._setbacks or self._setbacks[url].until <= time.monotonic()

    def _missing(self, pin: Pin) -> list[str]:
        held = self._pins.files.get(pin.title, {})
        return [url for url in pin.urls if url not in held]

    def _on_bytes(self, count: int) -> None:
        self.throttle.take(count, self._rate)
        if count:  # A copy from the reactive part is read to its end, or nginx would put it in place afterwards.
            self._stop_if_purged()
