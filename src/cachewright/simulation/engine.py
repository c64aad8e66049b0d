"""The engine: for each piece in turn, where it is served and which caches keep it."""

from typing import NamedTuple

import numpy as np

from cachewright.model.arrays import NONE, ORIGIN, Bools, Floats, Ints
from cachewright.model.compiled import inlined, inner_kernel
from cachewright.routing.ways import Ways
from cachewright.simulation.memory import (
    COPY,
    HIT,
    NO_SLOT,
    REFRESH,
    REFRESHED,
    Memory,
    allocate,
    expect,
    expect_slot,
    find,
    first_in_bucket,
    key_of,
    link_before,
    ring,
)
from cachewright.simulation.pieces import Pieces
from cachewright.simulation.policies.registry import tell
from cachewright.simulation.stores import keep, remove

# Which of the caches that missed keep a copy: each, the last one, or the site's own (and no other is looked in).
KEEPING = ("lru", "lcd", "edge-lru")
_EVERY, _LAST, _OWN = range(3)
_AHEAD = 8  # Pieces.


class Pins(NamedTuple):
    """Rows start[i] to start[i + 1] are item i's. A row holds the URLs `first_url` to `end_url`, from `ready` on."""

    start: Ints
    node: Ints
    first_url: Ints
    end_url: Ints
    ready: Floats


class Served(NamedTuple):
    stop: Ints  # The stop that served each piece.
    keeper: Ints  # The stop nearest the site that kept a copy; the one that served, if none did.
    refetched: Bools  # Whether that stop's pin had expired, and was fetched from the origin again.


class Rules(NamedTuple):
    item: Ints  # Of each URL.
    pool: Ints  # Of each tenant.
    keeping: int


def serve(memory: Memory, ways: Ways, pins: Pins, rules: Rules, pieces: Pieces) -> tuple[Memory, Served]:
    count = len(pieces.time)
    served = Served(np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64), np.zeros(count, dtype=np.bool_))
    done = 0
    while (done := _serve(memory, ways, pins, rules, pieces, served, done)) < count:
        memory = memory.grown()
    return memory, served


@inner_kernel
def _serve(memory: Memory, ways: Ways, pins: Pins, rules: Rules, pieces: Pieces, served: Served, done: int) -> int:
    """Returns how many pieces are done, which is not all if the memory must grow."""
    node_count = len(ways.fill)
    pools = len(memory.stores) // node_count
    for row in range(done, len(pieces.time)):
        now, site, piece, ttl = pieces.time[row], pieces.site[row], pieces.piece[row], pieces.ttl[row]
        pool = rules.pool[pieces.tenant[row]]
        if row + 2 * _AHEAD < len(pieces.time):
            _look_ahead(memory, ways, pieces, row)
        pin = _nearest_pin(ways, pins, rules, site, pieces.url[row], now) if len(pins.node) else NONE
        target = ORIGIN if pin == NONE else pins.node[pin]
        way = ways.number[site, 1 + target]
        first, last = ways.start[way], ways.start[way + 1] - 1
        if memory.free[1] < 3 * (last - first + 1):
            return row
        end = last
        if rules.keeping == _OWN:
            end = min(last, first + (ways.stops[first]["node"] == ways.home[site]))

        stop = last
        for visit in range(first, end):
            node = ways.stops[visit]["node"]
            slot = find(memory, key_of(piece, node, node_count, COPY))
            if slot != NO_SLOT:
                if now < memory.slots[slot]["expires"]:
                    tell(HIT, memory, node * pools + pool, slot)
                    stop = end = visit
                    break
                remove(memory, node * pools + pool, slot)

        if stop == last and pin != NONE and now >= pins.ready[pin] + ttl:
            key = key_of(piece, target, node_count, REFRESH)
            served.refetched[row] = _refresh(memory, target * pools, key, now, ttl)
        if rules.keeping == _LAST:
            first = end if served.refetched[row] else max(first, end - 1)
        keeper = stop
        for visit in range(end - 1, first - 1, -1):
            node = ways.stops[visit]["node"]
            if keep(memory, node * pools + pool, key_of(piece, node, node_count, COPY), pieces.size[row], now + ttl):
                keeper = visit
        served.stop[row], served.keeper[row] = stop, keeper
    return len(pieces.time)


@inlined
def _look_ahead(memory: Memory, ways: Ways, pieces: Pieces, row: int) -> None:
    """Ask early for the buckets, and then the slots, that later pieces will need on their way to the origin."""
    far, near, node_count = row + 2 * _AHEAD, row + _AHEAD, len(ways.fill)
    way = ways.number[pieces.site[far], 0]
    for visit in range(ways.start[way], ways.start[way + 1] - 1):
        expect(memory, key_of(pieces.piece[far], ways.stops[visit]["node"], node_count, COPY))
    key = key_of(pieces.piece[near], ways.home[pieces.site[near]], node_count, COPY)
    expect_slot(memory, first_in_bucket(memory, key))


@inlined
def _nearest_pin(ways: Ways, pins: Pins, rules: Rules, site: int, url: int, now: float) -> int:
    """A tie between a pin and the origin goes to the pin; between pins, to the site's own and then the first."""
    nearest, least, item = NONE, ways.origin[site], rules.item[url]
    for pin in range(pins.start[item], pins.start[item + 1]):
        cost = ways.serve[site, pins.node[pin]]
        nearer = cost < least or (cost == least and (nearest == NONE or pins.node[pin] == ways.home[site]))
        if nearer and pins.first_url[pin] <= url < pins.end_url[pin] and pins.ready[pin] <= now:
            nearest, least = pin, cost
    return nearest


@inner_kernel
def _refresh(memory: Memory, store: int, key: int, now: float, ttl: float) -> bool:
    """Whether a piece of a pin, past its first expiry, must be fetched again now."""
    slot = find(memory, key)
    if slot == NO_SLOT:
        link_before(memory, ring(store, REFRESHED), allocate(memory, key, 0.0, now + ttl))
    elif now < memory.slots[slot]["expires"]:
        return False
    else:
        memory.slots[slot]["expires"] = now + ttl
    return True
