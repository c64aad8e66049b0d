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
from cachewright.model.tenant import Host, host_of
from cachewright.version import VERSION

_CHUNK = 1 << 18
_TURN_SECONDS = 5
_FAILURES_IN_A_ROW = 5  # Then the rest aren't tried, since each could take a minute of the other tenants' turns.
_OF_AN_ORIGIN_THAT_IS_DOWN = {"status 502", "status 504"}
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
        """Take turns at the triggers that are wanted, until none can go on."""
        while True:
            wanted = self.wanted
            self._answered &= wanted.keys()
            self._failures = {each: self._failures.get(each, {}) for each in wanted if each not in self._answered}
            has_gone_on = [self._take_turn(trigger, wanted[trigger], answer) for trigger in self._failures]
            if not any(has_gone_on):
                return

    def _take_turn(self, trigger: str, urls: Sequence[str], answer: Callable[[str, Prepositioned], None]) -> bool:
        """Returns False if it must wait: for the fill window, or for orders that have its hosts."""
        if (serving := self._serving()) is None:
            return False
        orders = serving.orders
        hosts = hosts_of(orders.tenants)
        if not self._pace.is_open(orders.window) or not hosts.keys() >= set(map(host_of, urls)):
            return False
        failures = self._failures[trigger]
        with_space = self._hosts_with_space(orders)
        turn_ends = time.monotonic() + _TURN_SECONDS
        for url in urls:
            if trigger not in self.wanted or time.monotonic() > turn_ends:
                return True
            if url in failures or not _is_its_own(url, hosts[host_of(url)], orders):
                continue
            latest = list(failures.values())[-_FAILURES_IN_A_ROW:]
            if len(latest) == _FAILURES_IN_A_ROW and _OF_AN_ORIGIN_THAT_IS_DOWN.issuperset(latest):
                failures[url] = latest[-1]
            else:
                failures[url] = self._fetch(url, orders) if host_of(url) in with_space else ""
        answer(trigger, self._outcome(failures, with_space))
        self._answered.add(trigger)
        return True

    def _hosts_with_space(self, orders: Orders) -> set[str]:
        pools = pools_by_host(orders.tenants) if self._nginx.build.has_lua else {}
        return {host for host, pool in pools.items() if orders.reactive[pool] > 0}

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

    def _outcome(self, failures: Mapping[str, str], with_space: set[str]) -> Prepositioned:
        """Look only once all have come, since a later file may have evicted an earlier one."""
        fetched = [url for url, failure in failures.items() if not failure]
        deadline = time.monotonic() + _INDEXING_SECONDS
        awaited = [url for url in fetched if host_of(url) in with_space]
        while (awaited := [url for url in awaited if not self._look_up(url).files]) and time.monotonic() < deadline:
            time.sleep(0.1)
        unstored = {url: why for url in fetched if (why := self._why_not_held(url, with_space))}
        held = tuple(url for url in fetched if url not in unstored)
        return Prepositioned(held=held, unfetched={url: why for url, why in failures.items() if why}, unstored=unstored)

    def _why_not_held(self, url: str, with_space: set[str]) -> str:
        holding = self._look_up(url)
        if holding.pinned:
            return ""
        if host_of(url) not in with_space:
            return REASONS["no-pool"] if self._nginx.build.has_lua else "a cache's nginx has no Lua"
        return "" if holding.files else (holding.why_not_stored or _EVICTED).rpartition(": ")[2]


def _is_its_own(url: str, host: Host, orders: Orders) -> bool:
    is_served = orders.capacity > 0 and host.is_served_at(orders.site)
    return is_served and owner_of(url, sharing_with(orders.server(orders.name), orders.servers)) == orders.name
