"""Every limit that can have a price, in one vector: the caches, then the tenants, then the fill budget."""

import numpy as np

from cachewright.model.arrays import Floats
from cachewright.model.compiled import inner_kernel
from cachewright.placement.packed import Caches, Items, Packed


def usable_limits(packed: Packed) -> Floats:
    """The limits, lowered to what whole items can fill. That rules out no placement, and raises the bound."""
    problem = packed.problem
    limits = np.concatenate([problem.capacity[packed.node], problem.leases, [problem.fill_budget]])
    size = packed.items.size[(np.diff(packed.items.start) > 0) & (packed.items.size <= problem.capacity.max(initial=0))]
    if len(size) and (size % 1 == 0).all() and 0 < size.max() < 2**53:
        grain = float(np.gcd.reduce(size.astype(np.int64)))
        finite = np.isfinite(limits)
        limits[finite] -= limits[finite] % grain
    return limits


@inner_kernel
def set_charges(caches: Caches, items: Items, item: int, limits: Floats, prices: Floats, charge: Floats) -> None:
    """What a copy of the item costs at each cache, per unit of its size; infinite where it can never fit."""
    count, size = len(charge), items.size[item]
    lease = count + items.tenant[item]
    for_lease = prices[lease] if size <= limits[lease] and items.pinnable[item] else np.inf
    for_loading = prices[-1] if size <= limits[-1] else np.inf
    for cache in range(count):
        rent = prices[cache] if size <= limits[cache] else np.inf
        charge[cache] = rent + for_lease + for_loading + caches.fill[cache]
    for copy in range(items.held_start[item], items.held_start[item + 1]):
        cache = items.held[copy]
        charge[cache] = prices[cache] + for_lease if size <= limits[cache] else np.inf


@inner_kernel
def add_usage(caches: Caches, items: Items, item: int, cache: int, sign: float, usage: Floats) -> float:
    """Count a copy in (sign 1) or out of (sign -1) the usage of each limit. Returns its fill charge per unit."""
    size = sign * items.size[item]
    usage[cache] += size
    usage[len(caches.fill) + items.tenant[item]] += size
    for copy in range(items.held_start[item], items.held_start[item + 1]):
        if items.held[copy] == cache:
            return 0.0
    usage[-1] += size
    return float(caches.fill[cache])
