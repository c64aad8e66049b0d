"""Holistic: Katsalis et al. §III-B2. From the previous placement, the caches take turns to improve their own contents.

In its turn a cache prices the loss of each item that it holds (S1) and the gain of each other (S2). It takes the
best candidate (S3) and the cheapest victims that make room (S4), and swaps if that pays (S5); what fits in free space
needs no victim (S6). It ends when no cache has such a swap (S7). The cost falls at every step, so it does end.
"""

from typing import NamedTuple

import numpy as np

from cachewright.model.arrays import NONE, Bools, Floats, Ints, totals
from cachewright.model.compiled import inner_kernel, kernel
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.fitting import add_in_order
from cachewright.placement.method import Options, Solution
from cachewright.placement.packed import Caches, Items, Packed, Room

_WORTHWHILE = 1 + 1e-12  # So that rounding can't make two items swap for ever.


class _Nearest(NamedTuple):
    """For each row of the demand."""

    cache: Ints
    best: Floats
    second: Floats


class _Shelf(NamedTuple):
    """One cache's view, by item."""

    cache: int
    holds: Bools
    worth: Floats  # The cost without a copy here, less the cost with one.
    loaded: Floats  # What a copy here takes of the fill budget.


def holistic(problem: Problem, options: Options) -> Solution:
    packed, previous, demand = Packed(problem), problem.previous, problem.demand
    # Where the previous placement exceeds today's limits, its most requested items stay.
    order = np.argsort(-totals(demand.item, demand.weighted, demand.item_count)[previous.item], kind="stable")
    start = add_in_order(problem, Placement.of(), previous.node[order], previous.item[order])
    holders = packed.holders(start)
    holds = np.zeros((len(packed.node), demand.item_count), dtype=np.bool_)
    holds[holders.cache, holders.items()] = True
    nearest = _Nearest(np.zeros(len(demand), dtype=np.int64), np.zeros(len(demand)), np.zeros(len(demand)))
    _locate(packed.caches, packed.items, holds, nearest, np.arange(demand.item_count))
    room, held_before = packed.room(start), packed.holders(previous)
    replacements = turns = idle = 0
    while idle < len(packed.node):
        cache, before = turns % len(packed.node), holds[turns % len(packed.node)].copy()
        new = np.ones(demand.item_count, dtype=np.bool_)
        new[held_before.items()[held_before.cache == cache]] = False
        worth = _savings(packed.caches, packed.items, nearest, cache) - np.where(new, packed.caches.fill[cache], 0)
        worth = np.where(packed.items.size > 0, worth, 0) * packed.items.size
        shelf = _Shelf(cache, holds[cache], worth, packed.items.size * new)
        wanted = np.flatnonzero(((worth > 0) & packed.items.pinnable) | before)
        replacements += _improve(shelf, packed.items, room, wanted[np.argsort(-worth[wanted], kind="stable")])
        changed = np.flatnonzero(before != holds[cache])
        _locate(packed.caches, packed.items, holds, nearest, changed)
        turns, idle = turns + 1, 1 if len(changed) else idle + 1
    return Solution(packed.placement(*np.nonzero(holds)), stats={"iterations": replacements, "turns": turns})


@inner_kernel
def _locate(caches: Caches, items: Items, holds: Bools, nearest: _Nearest, changed: Ints) -> None:
    for item in changed:
        for row in range(items.start[item], items.start[item + 1]):
            nearest.cache[row] = NONE
            nearest.best[row] = nearest.second[row] = caches.origin[items.site[row]]
        for cache in range(len(holds)):
            for row in range(items.start[item], items.start[item + 1] if holds[cache, item] else 0):
                distance = caches.distance[items.site[row], cache]
                nearest.second[row] = min(nearest.second[row], max(distance, nearest.best[row]))
                if distance < nearest.best[row]:
                    nearest.cache[row], nearest.best[row] = cache, distance


@kernel
def _savings(caches: Caches, items: Items, nearest: _Nearest, cache: int) -> Floats:
    saving = np.zeros(len(items.size))
    for item in range(len(saving)):
        for row in range(items.start[item], items.start[item + 1]):
            otherwise = nearest.second[row] if nearest.cache[row] == cache else nearest.best[row]
            saving[item] += items.weight[row] * max(otherwise - caches.distance[items.site[row], cache], 0.0)
    return saving


@kernel
def _improve(shelf: _Shelf, items: Items, room: Room, best_first: Ints) -> int:
    """One cache's turn. Returns how many items it took in."""
    for item in best_first:
        if shelf.holds[item] and shelf.worth[item] < 0:  # Others' copies have left it unable to repay its fill.
            _move(shelf, items, room, item, -1)
    taken, victims = 0, np.empty(len(best_first), dtype=np.int64)
    while True:
        held, before = best_first[shelf.holds[best_first]][::-1].copy(), taken
        count = len(held)
        held = np.concatenate((held, best_first))  # Sorted by worth, with space to grow.
        for item in best_first:
            if shelf.holds[item] or shelf.worth[item] <= 0:
                continue
            found = _choose_victims(shelf, items, room, item, held[:count], victims)
            if found == NONE:
                continue
            for victim in victims[:found]:
                _move(shelf, items, room, victim, -1)
            _move(shelf, items, room, item, 1)
            count, taken = _reorder(shelf, held, count, item), taken + 1
        if taken == before:
            return taken


@inner_kernel
def _choose_victims(shelf: _Shelf, items: Items, room: Room, item: int, held: Ints, victims: Ints) -> int:
    """How many of `victims` must go for the item, or NONE if no swap pays.

    S4 takes the cheapest in turn. A single larger item may be cheaper than those together, so that is tried too.
    """
    tenant, gain = items.tenant[item], shelf.worth[item] / _WORTHWHILE
    short = (
        items.size[item] - room.cache[shelf.cache],
        items.size[item] - room.lease[tenant],
        shelf.loaded[item] - room.budget[0],
    )
    space, lease, budget = short
    count, loss, single = 0, 0.0, NONE
    if max(short) <= 0:
        return 0
    for other in held:
        if shelf.worth[other] >= gain:
            break
        frees = items.size[other], items.size[other] * (items.tenant[other] == tenant), shelf.loaded[other]
        if (space > 0 and frees[0] > 0) or (lease > 0 and frees[1] > 0) or (budget > 0 and frees[2] > 0):
            victims[count], count, loss = other, count + 1, loss + shelf.worth[other]
            space, lease, budget = space - frees[0], lease - frees[1], budget - frees[2]
        if frees[0] >= short[0] and frees[1] >= short[1] and frees[2] >= short[2]:
            single = other
            break
    if single != NONE and shelf.worth[single] <= loss:
        victims[0] = single
        return 1
    return count if max(space, lease, budget) <= 0 and loss < gain else NONE


@inner_kernel
def _move(shelf: _Shelf, items: Items, room: Room, item: int, change: int) -> None:
    shelf.holds[item] = change > 0
    room.cache[shelf.cache] -= change * items.size[item]
    room.lease[items.tenant[item]] -= change * items.size[item]
    room.budget[0] -= change * shelf.loaded[item]


@inner_kernel
def _reorder(shelf: _Shelf, held: Ints, count: int, added: int) -> int:
    """Drop from `held` what has gone, and put `added` in its place. Returns the new count."""
    kept = 0
    for item in held[:count]:
        if shelf.holds[item]:
            held[kept], kept = item, kept + 1
    place = kept
    while place and shelf.worth[held[place - 1]] > shelf.worth[added]:
        held[place], place = held[place - 1], place - 1
    held[place] = added
    return kept + 1
