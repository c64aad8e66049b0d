"""The items, dealt out to workers that keep them. From round to round only prices and totals travel.

Items are summed in groups that depend on the problem alone, and a shard is a set of whole groups. So the totals
are the same to the last bit on any number of workers.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cachewright.model.arrays import Floats, Ints, spans, starts, totals
from cachewright.model.compiled import inner_kernel, kernel
from cachewright.placement.methods.certified.item_bound import item_bound
from cachewright.placement.methods.certified.item_search import (
    Scratch,
    improve,
    load,
    room_for_copies,
    scratch_for,
    store,
)
from cachewright.placement.methods.certified.limits import add_usage, set_charges
from cachewright.placement.packed import Caches, Holders, Items, Packed
from cachewright.workers.interface import Handle, Workers

_BANDS = 4  # Of popularity.
MOST_GROUPS = 120
_SHARDS_PER_WORKER = 2


class Shard(NamedTuple):
    items: Items
    group_start: Ints


class Totals(NamedTuple):
    cost: Floats  # Per group: serving and fills, without prices.
    usage: Floats  # [group, limit]


class Answer(NamedTuple):
    """What a shard's items choose at some prices."""

    holders: Holders
    totals: Totals | None = None


class Responding(ABC):
    """Shards on the workers, each with its last answer."""

    _workers: Workers
    _limits: Floats
    _caches: Handle[Caches]
    _shards: list[Handle[Shard]]
    _answers: list[Handle[Answer]]

    def respond(self, prices: Floats) -> Totals:
        """Each item improves its last choice for these prices."""
        self._answers = [
            self._workers.submit(_respond, self._caches, shard, answer, self._limits, prices)
            for shard, answer in zip(self._shards, self._answers, strict=True)
        ]
        parts = self._workers.gather([self._workers.submit(attrgetter("totals"), answer) for answer in self._answers])
        return Totals(*(self._by_group(column) for column in zip(*parts, strict=True)))

    def bound(self, prices: Floats, tolerance: float, steps: int) -> float:
        """No choice of copies costs less than this, prices included."""
        parts = [
            self._workers.submit(_bound, self._caches, shard, answer, self._limits, prices, tolerance, steps)
            for shard, answer in zip(self._shards, self._answers, strict=True)
        ]
        return float(self._by_group(self._workers.gather(parts)).sum())

    @abstractmethod
    def _by_group(self, of_shards: Sequence[Floats]) -> Floats:
        """Each shard's rows for its own groups → the master's rows."""


class Shards(Responding):
    def __init__(self, packed: Packed, limits: Floats, holders: Holders, workers: Workers) -> None:
        self._workers, self._limits, self._item_count = workers, limits, len(packed.items.size)
        order, group = group_items(packed)
        self.group_count = int(group.max(initial=-1)) + 1
        first, length = starts(group, self.group_count)[:-1], np.bincount(group)
        count = min(self.group_count, 1 if workers.count == 1 else workers.count * _SHARDS_PER_WORKER)
        dealt = [np.arange(shard, self.group_count, count) for shard in range(count)]
        self._group_order = np.argsort(np.concatenate(dealt))
        self._members = [order[spans(first[groups], length[groups])] for groups in dealt]
        self._caches = workers.keep(packed.caches)
        self._shards = [
            workers.keep(Shard(packed.items.take(members), np.concatenate([[0], np.cumsum(length[groups])])))
            for members, groups in zip(self._members, dealt, strict=True)
        ]
        self._answers = [workers.keep(Answer(holders.take(members))) for members in self._members]

    def _by_group(self, of_shards: Sequence[Floats]) -> Floats:
        return np.concatenate(of_shards)[self._group_order]

    def holders(self) -> Holders:
        """Every item's last choice."""
        parts = [answer.holders for answer in self._workers.gather(self._answers)]
        item = np.concatenate([members[part.items()] for members, part in zip(self._members, parts, strict=True)])
        order = np.argsort(item, kind="stable")
        return Holders(starts(item, self._item_count), np.concatenate([part.cache for part in parts])[order])


def group_items(packed: Packed) -> tuple[Ints, Ints]:
    """The items with demand, in order of their groups, and those groups.

    The master can mix answers only group by group, so it learns most from groups that answer to different prices:
    items of like popularity that are asked for in the same place.
    """
    demand, items = packed.problem.demand, packed.items
    asked = np.flatnonzero(np.diff(items.start))
    volume = totals(demand.item, demand.weighted, demand.item_count)[asked]
    most = np.maximum.reduceat(demand.weighted, items.start[asked])
    is_top = demand.weighted == np.repeat(most, np.diff(items.start)[asked])
    top_site = np.zeros(demand.item_count, dtype=np.int64)
    top_site[demand.item[is_top]] = demand.site[is_top]
    rank = np.argsort(np.argsort(-volume, kind="stable"))
    order = np.lexsort((rank, top_site[asked], items.tenant[asked], rank * _BANDS // len(asked)))
    group = np.arange(len(asked)) * MOST_GROUPS // len(asked)
    return asked[order], np.unique(group, return_inverse=True)[1]


def _respond(caches: Caches, shard: Shard, last: Answer, limits: Floats, prices: Floats) -> Answer:
    groups = len(shard.group_start) - 1
    sums = Totals(np.zeros(groups), np.zeros((groups, len(limits))))
    chosen = room_for_copies(shard.items)
    _choose(caches, shard.items, shard.group_start, last.holders, chosen, limits, prices, sums, scratch_for(caches))
    return Answer(chosen.trimmed(), sums)


def _bound(
    caches: Caches, shard: Shard, last: Answer, limits: Floats, prices: Floats, tolerance: float, steps: int
) -> Floats:
    bounds = _item_bounds(caches, shard.items, last.holders, limits, prices, tolerance, steps, scratch_for(caches))
    return np.add.reduceat(bounds, shard.group_start[:-1])


@inner_kernel
def _choose(
    caches: Caches,
    items: Items,
    group_start: Ints,
    last: Holders,
    chosen: Holders,
    limits: Floats,
    prices: Floats,
    sums: Totals,
    work: Scratch,
) -> None:
    cost, usage = sums
    for group in range(len(cost)):
        used = usage[group]
        for item in range(group_start[group], group_start[group + 1]):
            set_charges(caches, items, item, limits, prices, work.charge)
            copies, per_unit = improve(caches, items, item, load(last, item, work), 0.0, work)
            store(chosen, item, copies, work)
            for slot in range(copies):
                per_unit += add_usage(caches, items, item, work.chosen[slot], 1.0, used)
            cost[group] += items.size[item] * per_unit


@kernel
def _item_bounds(
    caches: Caches,
    items: Items,
    holders: Holders,
    limits: Floats,
    prices: Floats,
    tolerance: float,
    steps: int,
    work: Scratch,
) -> Floats:
    bounds = np.zeros(len(items.size))
    for item in range(len(bounds)):
        set_charges(caches, items, item, limits, prices, work.charge)
        copies = load(holders, item, work)
        bounds[item] = items.size[item] * item_bound(caches, items, item, copies, tolerance, steps, work)
    return bounds
