"""The parts of the price search, with tolls. Their prices are those of the space, followed by the tolls."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack, identity, vstack

from cachewright.model.arrays import NONE, Floats
from cachewright.placement.bandwidth.tolls import Tolls
from cachewright.placement.methods.certified.balance import Stretch
from cachewright.placement.methods.certified.item_search import scratch_for
from cachewright.placement.methods.certified.loads import Passes, carry, tolled_caches
from cachewright.placement.methods.certified.master import Master
from cachewright.placement.methods.certified.shards import Answer, Shard, Shards, Totals
from cachewright.placement.packed import Caches, Holders, Packed
from cachewright.placement.solver import add_columns
from cachewright.workers.interface import Workers

_FIRST_WIDTH = 0.05  # Of a toll's box, as a share of a typical toll.
_WIDEN, _NARROW = 2.0, 0.6
_SETTLED = 0.002  # Of a limit: how far from it a load may be whose toll is held back by its box.
_STRETCHES = 48
_GENTLE = 1.0  # In the first pass, a load of twice its limit adds this many typical tolls.
_STEEP = 10.0  # In the last.
_CARRY = 0.5  # How much of its response a toll keeps for the next pass.


class Fines(NamedTuple):
    """What a plan is charged for a load of twice its limit. They cap the tolls, which else would rise for ever."""

    each: float
    worst: float

    def of(self, excess: Floats) -> float:
        return float(self.each * excess.sum() + self.worst * excess.max(initial=0))

    def capped(self, tolls: Floats, allowed: Floats) -> Floats:
        """Lowered until no overload is cheaper in fines than in tolls."""
        beyond = np.maximum(0, tolls * allowed - self.each)
        capped: Floats = tolls - beyond / allowed * (1 - self.worst / max(beyond.sum(), self.worst))
        return capped


class TolledShards(Shards):
    def __init__(self, routes: Tolls, packed: Packed, limits: Floats, holders: Holders, workers: Workers) -> None:
        super().__init__(packed, limits, holders, workers)
        self._routes, self._packed = routes, packed
        self._passes = workers.keep(Passes.of(routes, packed))

    def respond(self, prices: Floats) -> Totals:
        workers, (space, tolls) = self._workers, np.split(prices, [len(self._limits)])
        self._caches = workers.keep(tolled_caches(self._routes, self._packed, tolls))
        cost, usage = super().respond(space)
        parts = [
            workers.submit(_group_loads, self._caches, shard, answer, self._passes, len(tolls))
            for shard, answer in zip(self._shards, self._answers, strict=True)
        ]
        loads = np.concatenate(workers.gather(parts))[self._group_order]
        return Totals(cost - (loads * tolls).sum(axis=1), np.hstack([usage, loads]))

    def bound(self, prices: Floats, tolerance: float, steps: int, cost_weight: float = 1.0) -> float:
        space, tolls = np.split(prices, [len(self._limits)])
        self._caches = self._workers.keep(tolled_caches(self._routes, self._packed, tolls, cost_weight))
        return super().bound(space, tolerance, steps)


def _group_loads(caches: Caches, shard: Shard, answer: Answer, passes: Passes, count: int) -> Floats:
    loads, work = np.zeros((len(shard.group_start) - 1, count)), scratch_for(caches)
    route = np.full(len(shard.items.site), NONE)
    for own, (first, end) in zip(loads, pairwise(shard.group_start.tolist()), strict=True):
        carry(caches, first, end, shard.items, answer.holders, passes, route, own, work)
    return loads


class TolledMaster(Master):
    """It may overload a limit on bandwidth, for the fines."""

    def __init__(
        self, limits: Floats, prices: Floats, totals: Totals, typical: tuple[float, Floats], fines: Fines
    ) -> None:
        """`typical` is a price of space, and a toll for each limit on bandwidth."""
        self._fines, self._typical_toll, self._toll_width = fines, typical[1], _FIRST_WIDTH * typical[1]
        super().__init__(limits, prices, totals, typical[0], known=True)

    def excess(self) -> Floats:
        """The share by which the last mix overloads each limit."""
        values, count = self._lp.getSolution().col_value, len(self._typical_toll)
        found = np.array(values[self._first_answer - count - 1 : self._first_answer - 1])
        return found if len(found) == count else np.zeros(count)

    def is_within(self, tolerance: float) -> bool:
        """The tolls are reported as the worth of upgrades, so it tries harder while one has yet to settle."""
        if not super().is_within(tolerance):
            return False
        if super().is_within(tolerance / 4):
            return True
        rows, count = len(self._priced), len(self._typical_toll)
        slack = np.array(self._lp.getSolution().col_value[: 2 * rows])
        unused, overrun = slack.reshape(2, rows)[:, -count:]
        return bool(np.maximum(overrun, unused * (self.centre[-count:] > self._toll_width)).max() <= _SETTLED)

    def learn(self, prices: Floats, totals: Totals) -> None:
        """A toll's box widens while its load calls for more of the same step, and narrows once the step overshoots."""
        count, before = len(self._typical_toll), self.centre
        step, overrun = (prices - before)[-count:], totals.usage.sum(axis=0)[-count:] - self._limits[-count:]
        super().learn(prices, totals)
        too_short = (step * overrun > 0) & (np.abs(step) > 0.99 * self._toll_width) & (self.centre is not before)
        width = self._toll_width * np.where(too_short, _WIDEN, np.where(step * overrun < 0, _NARROW, 1.0))
        scale = self.centre[-count:] + self._typical_toll
        self._toll_width = np.clip(width, self._radius * scale / 2, scale)

    def _extend(self) -> None:
        count, rows = len(self._typical_toll), len(self._priced)
        self._lp.addRows(count, np.full(count, -np.inf), np.zeros(count), 0, *[np.zeros(0, dtype=np.int32)] * 3)
        eased = -identity(rows, format="csr")[rows - count :]
        each = hstack([eased, csr_array((count, self._groups)), identity(count)])
        worst = np.append(np.zeros(rows + self._groups), -np.ones(count))[None]
        fines = np.append(np.full(count, self._fines.each), self._fines.worst)
        add_columns(self._lp, fines / self._unit, csr_array(vstack([each, csr_array(worst)])))

    def _widths(self, centre: Floats) -> Floats:
        return np.concatenate([super()._widths(centre[: -len(self._toll_width)]), self._toll_width])


class LiveTolls:
    """While the items are balanced, each toll rises and falls with its load, from one stretch of items to the next."""

    def __init__(
        self, routes: Tolls, packed: Packed, holders: Holders, tolls: Floats, typical: Floats, aim: Floats
    ) -> None:
        self._routes, self._packed, self._passes = routes, packed, Passes.of(routes, packed)
        self.tolls, self.aim, self._scale = tolls, aim, (tolls + typical) / 2
        items, self._work = packed.items, scratch_for(packed.caches)
        # Each stretch has a like share of the rows or of the traffic, whichever it reaches first.
        traffic = np.append(0, np.cumsum(routes.volume))[items.start]
        done = items.start / items.start[-1] + traffic / max(traffic[-1], 1e-300)
        self._ends = np.unique([0, *np.searchsorted(done, np.linspace(0, 2, _STRETCHES + 1)[:-1]), len(items.size)])
        self._route, self._loads = np.full(len(items.site), NONE), np.zeros(len(tolls))
        self._carry(Stretch(tolled_caches(routes, packed, tolls), 0, len(items.size)), holders)

    def __call__(self, progress: float, chosen: Holders) -> Iterator[Stretch]:
        slope = _GENTLE ** (1 - progress) * _STEEP**progress * self._scale / self.aim
        for first, end in pairwise(self._ends.tolist()):
            live = np.maximum(0, self.tolls + slope * (self._loads - self.aim))
            yield (stretch := Stretch(tolled_caches(self._routes, self._packed, live), first, end))
            self._carry(stretch, chosen)
        self.tolls = np.maximum(0, self.tolls + _CARRY * slope * (self._loads - self.aim))

    def _carry(self, stretch: Stretch, holders: Holders) -> None:
        carry(*stretch, self._packed.items, holders, self._passes, self._route, self._loads, self._work)
