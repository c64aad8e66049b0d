"""Fetching the files that a tenant asks for ahead of its viewers. They go into its reactive space, as a miss would."""

import http.client
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing

from cachewright.control.node.agent.configuring import Serving
from cachewright.control.node.agent.loading import OnLoaded
from cachewright.control.node.agent.lookups import REASONS
from cachewright.control.node.agent.pace import Pace, Throttle
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import Orders, hosts_of, pools_by_host
from cachewright.control.protocol.questions import Holding, Prepositioned
from cachewright.control.protocol.sharing import owner_of, sharing_with
from cachewright.model.tenant import host_of
from cachewright.version import VERSION

_CHUNK = 1 << 18
_INDEXING_SECONDS = 3  # Until the manager is sure to know of a file that nginx has stored.
_EVICTED = "it was evicted again, so the tenant's space is too small for all the files"


class Prepositioner:
    """One thread works. Any may replace what is `wanted`."""

    def __init__(
        self,
        nginx: Nginx,
        pace: Pace,
        throttle: Throttle,
        serving: Callable[[], Serving | None],
        look_up: Callable[[str], Holding],
        on_loaded: OnLoaded,
    ) -> None:
        self._nginx = nginx
        self._pace = pace
        self._serving = serving
        self._look_up = look_up
        self._on_loaded = on_loaded
        self._throttle = throttle
        self.wanted: Mapping[str, Sequence[str]] = {}  # The URLs of each trigger.
        self._failures: dict[str, dict[str, str]] = {}  # By trigger, for each URL that is fetched; empty if it came.
        self._answered = set[str]()

    def work(self, answer: Callable[[str, Prepositioned], None]) -> None:
        """Do the triggers that are wanted, for as long as the fill window is open."""
        self._failures = {
            trigger: self._failures.get(trigger, {}) for trigger in self.wanted if trigger not in self._answered
        }
        self._answered &= self.wanted.keys()
        for trigger, failures in self._failures.items():
            urls = self.wanted.get(trigger, ())
            for url in urls:
                serving = self._serving()
                if serving is None or not self._pace.is_open(serving.orders.window):
                    return
                if trigger in self.wanted and url not in failures and _is_its_own(url, serving.orders):
                    failures[url] = self._fetch(url, serving.orders) if self._has_space(url, serving.orders) else ""
            if trigger in self.wanted and (serving := self._serving()):
                answer(trigger, self._outcome(failures, serving.orders))
                self._answered.add(trigger)

    def _has_space(self, url: str, orders: Orders) -> bool:
        pool = pools_by_host(orders.tenants).get(host_of(url))
        return self._nginx.build.has_lua and pool is not None and orders.reactive[pool] > 0

    def _fetch(self, url: str, orders: Orders) -> str:
        """Ask as another server of this site would. Returns why the file didn't come, if it didn't."""
        host, slash, path = url.partition("/")
        headers = {
            "Host": "site",
            "User-Agent": f"cachewright/{VERSION}",
            "X-Cachewright-Host": host,
            "X-Cachewright-Secret": orders.peer_secret,
            "X-Cachewright-Route": "preposition",
        }
        try:
            with closing(self._nginx.connect()) as connection:
                connection.request("GET", slash + path, headers=headers)
                response = connection.getresponse()
                if response.status != http.client.OK:
                    return f"status {response.status}"
                source = response.headers.get("X-Cachewright-From", "")
                is_here = source.partition("-")[2] == label_of(orders.site)
                while chunk := response.read1(_CHUNK):
                    if not is_here:
                        self._on_loaded(host, source, len(chunk))
                        self._throttle.take(len(chunk), orders.fill_rate)
                return "it was cut short" if response.length else ""
        except (OSError, http.client.HTTPException):
            return "it was cut short"

    def _outcome(self, failures: Mapping[str, str], orders: Orders) -> Prepositioned:
        """Look only once all have come, since a later file may have evicted an earlier one."""
        fetched = [url for url, failure in failures.items() if not failure]
        deadline = time.monotonic() + _INDEXING_SECONDS
        awaited = [url for url in fetched if self._has_space(url, orders)]
        while (awaited := [url for url in awaited if not self._look_up(url).files]) and time.monotonic() < deadline:
            time.sleep(0.1)
        unstored = {url: why for url in fetched if (why := self._why_not_held(url, orders))}
        held = tuple(url for url in fetched if url not in unstored)
        return Prepositioned(held=held, unfetched={url: why for url, why in failures.items() if why}, unstored=unstored)

    def _why_not_held(self, url: str, orders: Orders) -> str:
        holding = self._look_up(url)
        if holding.pinned:
            return ""
        if not self._has_space(url, orders):
            return REASONS["no-pool"] if self._nginx.build.has_lua else "a cache's nginx has no Lua"
        return "" if holding.files else (holding.why_not_stored or _EVICTED).rpartition(": ")[2]


def _is_its_own(url: str, orders: Orders) -> bool:
    """A host that it doesn't know yet counts, so that the trigger fails and isn't taken for done."""
    host = hosts_of(orders.tenants).get(host_of(url))
    is_served = orders.capacity > 0 and (host is None or host.is_served_at(orders.site))
    return is_served and owner_of(url, sharing_with(orders.server(orders.name), orders.servers)) == orders.name
