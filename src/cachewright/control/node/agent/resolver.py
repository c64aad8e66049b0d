"""Names → addresses. nginx would look them up only when it reloads, and wouldn't start if one failed."""

import socket
import time
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from cachewright.control.node.nginx.hosts import redirect_addresses, upstreams_of
from cachewright.control.protocol.orders import Orders, hosts_of

_PATIENCE = 2.0  # A slower answer is taken in a later round.
# A large origin's answers rotate, and each change is a reload. So one that overlaps the last waits this long.
_SETTLE_SECONDS = 300


def addresses_in(orders: Orders) -> set[str]:
    hosts = hosts_of(orders.tenants).values()
    of_hosts = (address for host in hosts for address in (upstreams_of(host) | redirect_addresses(host)).values())
    return {*of_hosts, *(server.address for server in orders.servers)}


class Resolver:
    def __init__(self) -> None:
        self.known: dict[str, tuple[str, ...]] = {}  # A failed lookup leaves the last answer.
        self.failures: dict[str, str] = {}
        self._changed_at: dict[str, float] = {}
        self._pending: dict[str, Future[tuple[str, ...]]] = {}
        self._pool = ThreadPoolExecutor(8)

    def __call__(self, address: str) -> tuple[str, ...]:
        return self.known.get(address, ())

    def refresh(self, addresses: Iterable[str]) -> None:
        wanted = set(addresses)
        started = {address: self._pool.submit(_look_up, address) for address in wanted - self._pending.keys()}
        wait(started.values(), _PATIENCE)
        self._pending |= started
        for address in [address for address, lookup in self._pending.items() if lookup.done()]:
            try:
                self._take(address, self._pending.pop(address).result())
            except (OSError, UnicodeError) as error:
                self.failures[address] = str(error)
        self.failures = {address: why for address, why in self.failures.items() if address in wanted}

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _take(self, address: str, answer: tuple[str, ...]) -> None:
        self.failures.pop(address, None)
        now, before = time.monotonic(), self(address)
        if answer != before and (set(answer).isdisjoint(before) or now > self._changed_at[address] + _SETTLE_SECONDS):
            self.known, self._changed_at[address] = self.known | {address: answer}, now


def _look_up(address: str) -> tuple[str, ...]:
    host, _, port = address.rpartition(":")
    hosts = {str(found[4][0]) for found in socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)}
    return tuple(f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host in sorted(hosts) if "%" not in host)
