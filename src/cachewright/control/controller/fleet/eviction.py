"""How much a server would lose if its orders were replaced."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from cachewright.control.controller.fleet.compact_orders import CompactOrders
from cachewright.control.protocol.orders import Orders, pools_by_host


def bytes_evicted(
    old: CompactOrders, new: CompactOrders | None, held: Collection[str], stored: Mapping[str, float] | None
) -> float:
    """`held` are its pins, and `stored` its reactive bytes by host. With no `new` orders, the server is removed."""
    pinned_after = {pin.title: pin.size for pin in new.pins.pins} if new else {}
    unpinned = sum(max(pin.size - pinned_after.get(pin.title, 0), 0) for pin in old.pins.pins if pin.title in held)
    if stored is None:
        stored = _as_if_full(old.head)
    # A pool can be a little over its space, and what it would lose anyway is no effect of the change.
    before = _kept(old.head, stored)
    after = _kept(new.head, before) if new else {}
    return unpinned + sum(before.values()) - sum(after.values())


def _kept(orders: Orders, stored: Mapping[str, float]) -> dict[str, float]:
    """Return the bytes of each host that fit. A pool's hosts are taken to lose alike."""
    pool_of = pools_by_host(orders.tenants)
    used = defaultdict[str, float](float)
    served = {host: size for host, size in stored.items() if host in pool_of and size}
    for host, size in served.items():
        used[pool_of[host]] += size
    share = {pool: min(orders.reactive[pool] / size, 1) for pool, size in used.items()}
    return {host: size * share[pool_of[host]] for host, size in served.items()}


def _as_if_full(orders: Orders) -> dict[str, float]:
    """Stand in for the figures of an agent that gives none."""
    return {host: orders.reactive[pool] for host, pool in pools_by_host(orders.tenants).items()}
