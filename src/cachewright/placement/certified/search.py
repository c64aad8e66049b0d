"""The loop: search for prices, then prove a bound and build a plan from them; again, harder, until the gap closes."""

import time
from dataclasses import dataclass

import numpy as np

from cachewright.evaluation.cost import cost_of
from cachewright.model.arrays import Floats
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.certified.balance import balance
from cachewright.placement.certified.limits import usable_limits
from cachewright.placement.certified.master import Master
from cachewright.placement.certified.prices import as_vector, first_prices, from_vector
from cachewright.placement.certified.repair import repair
from cachewright.placement.certified.shards import Shards
from cachewright.placement.fitting import keep_leftovers
from cachewright.placement.greedy import add_greedily
from cachewright.placement.method import Options, Progress, Solution, gap_of
from cachewright.placement.packed import Packed

DEFAULT_GAP = 0.005
_ROUNDING_ERROR = 1e-12  # Of the terms that a bound is summed from; taken off so that it stays a true bound.
_PROGRESS = 0.9  # A stage must shrink the gap to this share of what it was, or it counts as stalled.
_STALLS = 2
_STALE_PRICES = 0.25  # Earlier prices that leave a larger gap belong to some other problem.
_SMALL = 1_000_000  # Rows × caches. A problem this small can afford exact prices, and a plan from every pass.


@dataclass(frozen=True)
class _Effort:
    """How hard one stage tries."""

    tolerance: float  # Of the prices and of each item's bound, as a share of the cost.
    rounds: int
    bound_steps: int
    passes: int

    def harder(self) -> "_Effort":
        return _Effort(self.tolerance / 4, self.rounds, min(2 * self.bound_steps, 1000), min(2 * self.passes, 64))


def certified(problem: Problem, options: Options) -> Solution:
    return _Search(problem, options).run()


class _Search:
    def __init__(self, problem: Problem, options: Options) -> None:
        self._options, self._started = options, time.perf_counter()
        self._target = DEFAULT_GAP if options.gap is None else options.gap
        self._packed = packed = Packed(problem)
        self._limits = usable_limits(packed)
        self._small = len(packed.items.site) * len(packed.node) < _SMALL
        self._history: list[Progress] = []
        self._rounds, self._bound, self._finishing_seconds = 0, 0.0, 0.0
        self._greedy = add_greedily(packed, Placement.of())
        self._best = packed.placement(self._greedy.cache, self._greedy.item)
        self._cost = self._greedy_cost = cost_of(problem, self._best)
        self._prices = np.zeros(len(self._limits))

    def run(self) -> Solution:
        packed, options = self._packed, self._options
        if not len(self._greedy.item):  # No first copy pays, so no set of copies does.
            self._bound = self._cost
            return self._solution("gap")
        if len(packed.problem.previous):
            self._offer(repair(packed, packed.holders(packed.problem.previous)))
        self._shards = Shards(packed, self._limits, packed.holders(self._best), options.workers)
        effort = _Effort(1e-4 if self._small else max(self._target / 2, 1e-3), 50 + 2 * len(packed.node), 60, 8)
        guess, self._typical_price = first_prices(packed, self._greedy)
        if options.prices is not None:
            self._start_from(as_vector(packed, options.prices, guess), known=True)
            self._prove(effort)
            if self._gap() <= self._target:
                return self._solution("gap")
        if options.prices is None or self._gap() > _STALE_PRICES:
            self._start_from(guess, known=False)
            self._prove(_Effort(0.01, 0, 10, 0))
        stalls = 0
        while True:  # At least once, even if the gap is met, since the guessed prices aren't fit to report.
            before = self._gap()
            self._search_prices(effort)
            self._prove(effort)
            self._build_plan(effort)
            if self._gap() <= self._target:
                return self._solution("gap")
            if reason := self._reason_to_stop():
                return self._solution(reason)
            stalls = stalls + 1 if self._gap() >= _PROGRESS * before else 0
            if stalls == _STALLS:
                return self._solution("stalled")
            effort = effort.harder()

    def _start_from(self, prices: Floats, *, known: bool) -> None:
        self._master = Master(self._limits, prices, self._shards.respond(prices), self._typical_price, known)
        self._at = prices  # The prices that the shards' choices answer to.

    def _search_prices(self, effort: _Effort) -> None:
        master = self._master
        for _ in range(effort.rounds):
            if self._reason_to_stop():
                break
            prices = master.next_prices()
            if master.is_within(effort.tolerance * self._cost):
                break
            began = time.perf_counter()
            master.learn(prices, self._shards.respond(prices))
            self._at, self._rounds = prices, self._rounds + 1
            # A last bound and a last plan take about this many rounds' time.
            self._finishing_seconds = 10 * (time.perf_counter() - began)
            self._options.on_progress(self._progress())

    def _prove(self, effort: _Effort) -> None:
        prices = self._master.centre
        if self._at is not prices:
            self._shards.respond(prices)
            self._at = prices
        steps = min(effort.bound_steps, 15) if self._reason_to_stop() else effort.bound_steps
        rent = float((prices * np.where(prices > 0, self._limits, 0)).sum())
        # An item's bound includes its rent, which the total then takes off again.
        total = self._shards.bound(prices, effort.tolerance / 4 * self._cost / max(self._cost + rent, 1e-300), steps)
        bound = total - rent - _ROUNDING_ERROR * (total + rent)
        if bound > self._bound or not self._history:
            self._bound, self._prices = max(bound, 0.0), prices
        self._record()

    def _build_plan(self, effort: _Effort) -> None:
        packed = self._packed
        passes = 2 if self._reason_to_stop() else effort.passes * (4 if self._small else 1)
        choices = balance(
            packed, self._limits, self._shards.holders(), self._master.centre, self._typical_price, passes
        )
        for done, holders in enumerate(choices, start=1):
            last = done == passes or (done >= 2 and self._reason_to_stop() is not None)
            if self._small or last:
                self._offer(repair(packed, holders))
            if last:
                break
        self._record()

    def _offer(self, placement: Placement) -> None:
        if (cost := cost_of(self._packed.problem, placement)) < self._cost:
            self._best, self._cost = placement, cost

    def _gap(self) -> float:
        gap = gap_of(self._cost, self._bound)
        return np.inf if gap is None else gap if gap > 1e-9 else 0.0

    def _reason_to_stop(self) -> str | None:
        limit = self._options.time_limit
        if self._options.interrupted():
            return "interrupted"
        if limit is not None and time.perf_counter() - self._started + self._finishing_seconds >= limit:
            return "time_limit"
        return None

    def _progress(self) -> Progress:
        return Progress(self._rounds, time.perf_counter() - self._started, self._cost, min(self._bound, self._cost))

    def _record(self) -> None:
        self._history.append(self._progress())
        self._options.on_progress(self._history[-1])

    def _solution(self, stopped: str) -> Solution:
        problem = self._packed.problem
        placement = keep_leftovers(problem, self._best)
        stats = {"iterations": self._rounds, "greedy_cost": self._greedy_cost}
        prices = from_vector(self._packed, self._prices)
        return Solution(placement, self._bound, stats, prices, self._history, stopped)
