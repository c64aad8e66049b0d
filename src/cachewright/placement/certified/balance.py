"""From the items' separate choices to ones that nearly fit together.

Even at the best prices the choices overrun some limits and leave room in others, and many items are tied between
caches. So the items choose again, one after another, while each price rises and falls with its limit's usage. The
prices respond more steeply with each pass, which first moves the items that lose least by moving.
"""

from collections.abc import Iterator

import numpy as np

from cachewright.model.arrays import Floats
from cachewright.model.compiled import inner_kernel
from cachewright.placement.certified.item_search import Scratch, improve, load, room_for_copies, scratch_for, store
from cachewright.placement.certified.limits import add_usage, set_charges
from cachewright.placement.packed import Caches, Holders, Items, Packed

_GENTLE = 0.3  # In the first pass, overrunning a limit by all its size adds this share of a typical price.
_STEEP = 0.05  # In the last, overrunning it by one item adds this share.
_CARRY = 0.5  # How much of its response a price keeps for the next pass.


def balance(
    packed: Packed, limits: Floats, holders: Holders, prices: Floats, typical_price: float, passes: int
) -> Iterator[Holders]:
    """The choices after each pass."""
    caches, items = packed.caches, packed.items
    problem, placement = packed.problem, packed.placement(holders.cache, holders.items())
    by_cache = problem.space_by_node(placement)[packed.node]
    usage = np.concatenate([by_cache, problem.space_by_tenant(placement), [problem.loaded(placement)]])
    priced = np.isfinite(limits) & (limits > 0)
    level = np.where(priced, limits, 0.0)
    size = float(np.mean(items.size[holders.items()])) if len(holders.cache) else 1.0
    gentle = _GENTLE * typical_price / np.where(priced, limits, np.inf)
    steep = np.maximum(gentle, _STEEP * typical_price / max(size, 1e-300)) * priced
    work, live = scratch_for(caches), np.zeros(len(limits))
    for step in range(passes):
        progress = step / max(1, passes - 1)
        slope = gentle ** (1 - progress) * steep**progress
        chosen = room_for_copies(items)
        _pass(caches, items, holders, chosen, limits, level, prices, slope, usage, live, work)
        holders = chosen.trimmed()
        prices = np.maximum(0, prices + _CARRY * slope * (usage - level))
        yield holders


@inner_kernel
def _pass(
    caches: Caches,
    items: Items,
    last: Holders,
    chosen: Holders,
    limits: Floats,
    level: Floats,
    prices: Floats,
    slope: Floats,
    usage: Floats,
    live: Floats,
    work: Scratch,
) -> None:
    for item in range(len(items.size)):
        size, lease = items.size[item], len(caches.fill) + items.tenant[item]
        copies = load(last, item, work)
        lease_price = max(0.0, prices[lease] + slope[lease] * (usage[lease] - level[lease]))
        for slot in range(copies):
            add_usage(caches, items, item, work.chosen[slot], -1.0, usage)
        for limit in range(len(live)):
            price = prices[limit] + slope[limit] * (usage[limit] + size / 2 - level[limit])
            live[limit] = price if price > 0 else 0.0
        # An item can have many copies under one lease, so that price rises with each.
        live[lease] = lease_price
        crowding = slope[lease] * size / 2 if lease_price > 0 else 0.0
        set_charges(caches, items, item, limits, live, work.charge)
        copies = improve(caches, items, item, copies, crowding, work)[0]
        store(chosen, item, copies, work)
        for slot in range(copies):
            add_usage(caches, items, item, work.chosen[slot], 1.0, usage)
