"""Loading the pins that a cache lacks: the most useful first, within its space, its window and its rate."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from cachewright.control.node.agent.loading import Loader, LoadError, UnpinnableError, Version
from cachewright.control.node.agent.pace import Pace
from cachewright.control.node.nginx.config import FILES_PER_MB, Local, index_mb
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.layout import Layout
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.protocol.orders import Orders, Pin, pools_by_host
from cachewright.model.clock import DAY, HOUR
from cachewright.model.tenant import host_of

_FAILURES_IN_A_ROW = 3  # Then the rest of the title waits too, since its origin is likely down.
_INDEX_FILL = 0.9  # With its index full, nginx would evict pins.


@dataclass(frozen=True)
class Setback:
    reason: str
    is_final: bool
    wait: float
    until: float


class Filler:
    def __init__(self, pins: PinStore, nginx: Nginx, local: Local, pace: Pace, keep_alive: Callable[[], None]) -> None:
        self._pins, self._pace, self._keep_alive = pins, pace, keep_alive
        self.loader = Loader(nginx, local, self._on_bytes)
        self._setbacks: dict[str, Setback] = {}  # By URL.
        self._rate: float | None = None
        self._free_at = 0.0
        self.waiting = ""  # Why the pins that are missing aren't loading.

    def fill(self, orders: Orders, layout: Layout, *, making_room: bool) -> None:
        """`making_room` says that old pins are about to go."""
        self._rate, self.waiting = orders.fill_rate, ""
        wanted = {url for pin in orders.pins for url in pin.urls} if self._setbacks else set()
        self._setbacks = {url: setback for url, setback in self._setbacks.items() if url in wanted}
        used, uncached, until = self.used(orders), set(orders.uncached), time.monotonic() + self._pace.filling
        file_count = sum(map(len, self._pins.files.values()))
        for pin in orders.pins:
            urls = [url for url in self._missing(pin) if self._is_due(url)]
            if not urls:
                continue
            if not self.window_is_open(orders):
                self.waiting = "The fill window is shut."
                return
            if time.monotonic() > until:
                return
            if pin.wait:
                self.waiting = "A nearer cache is to load them first."
            elif pin.title in uncached or any(url.startswith(orders.uncached_prefixes) for url in urls):
                self.waiting = "A purge of them is under way."
            elif file_count + len(urls) > _INDEX_FILL * FILES_PER_MB * index_mb(orders):
                self.waiting = "nginx's index has no room for more files. The machine needs more memory."
            elif self._load(orders, layout, pin, urls, used, making_room):
                file_count += len(urls)
            else:
                self.waiting = "Old pins are leaving to make room."
                return

    def is_loaded(self, pin: Pin) -> bool:
        """As far as it can be."""
        return all(url in self._setbacks and self._setbacks[url].is_final for url in self._missing(pin))

    def reasons(self, *, final: bool) -> list[str]:
        return [setback.reason for setback in self._setbacks.values() if setback.is_final == final]

    def unpinnable(self, orders: Orders) -> dict[str, str]:
        refused = (pin for pin in orders.pins if pin.urls and pin.title not in self._pins.files and self.is_loaded(pin))
        return {pin.title: self._setbacks[pin.urls[0]].reason for pin in refused}

    def used(self, orders: Orders) -> dict[str, float]:
        """Total the pins by pool. Those of a host that is gone count against no pool's room."""
        pools, used = pools_by_host(orders.tenants), defaultdict[str, float](float)
        for title, files in self._pins.files.items():
            used[pools.get(host_of(title), host_of(title))] += sum(files.values())
        return used

    def window_is_open(self, orders: Orders) -> bool:
        return orders.window is None or (self._pace.clock() - orders.window[0]) % DAY < orders.window[1]

    def _load(
        self, orders: Orders, layout: Layout, pin: Pin, urls: list[str], used: dict[str, float], making_room: bool
    ) -> bool:
        """False if it has to wait for room. A file that fails doesn't keep the rest of its title out."""
        host = pin.title.partition("/")[0]
        pool = pools_by_host(orders.tenants)[host]
        versions: dict[str, Version] = {}
        self._try_each(urls, lambda url: versions.update({url: self.loader.describe(url)}))
        room = min(
            orders.capacity - sum(orders.reactive.values()) - sum(used.values()), orders.pin_room[pool] - used[pool]
        )
        if versions and sum(version.length for version in versions.values()) > room:
            for url in () if making_room else versions:
                self._set_back(url, LoadError(f"{pin.title}: it is larger than the room that is left"))
            return not making_room
        folder = layout.folder_of[host] if orders.from_reactive else None
        loaded = self._try_each(list(versions), lambda url: self.loader.load(url, versions[url], pin.peer, folder))
        if loaded:
            self._pins.add(pin.title, {url: versions[url].length for url in loaded})
        for url in loaded:
            self._setbacks.pop(url, None)
            used[pool] += versions[url].length
        return True

    def _try_each(self, urls: list[str], step: Callable[[str], None]) -> list[str]:
        """Returns those for which it worked."""
        done, failures = [], list[LoadError]()
        for url in urls:
            if len(failures) >= _FAILURES_IN_A_ROW:
                self._set_back(url, failures[-1])
                continue
            self._keep_alive()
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
        is_final, earlier = isinstance(error, UnpinnableError), self._setbacks.get(url)
        wait = min(2 * earlier.wait if earlier else self._pace.retry, DAY if is_final else HOUR)
        self._setbacks[url] = Setback(str(error), is_final, wait, time.monotonic() + wait)

    def _is_due(self, url: str) -> bool:
        return url not in self._setbacks or self._setbacks[url].until <= time.monotonic()

    def _missing(self, pin: Pin) -> list[str]:
        held = self._pins.files.get(pin.title, {})
        return [url for url in pin.urls if url not in held]

    def _on_bytes(self, count: int) -> None:
        if self._rate:
            self._free_at = max(self._free_at, time.monotonic() - 0.1) + count / self._rate
            time.sleep(max(0.0, self._free_at - time.monotonic()))
        self._keep_alive()
