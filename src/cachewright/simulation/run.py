"""One strategy, from the first request to the last."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cachewright.forecast.accuracy import accuracy
from cachewright.model.arrays import Floats
from cachewright.model.placement import Placement
from cachewright.model.trace import by_item
from cachewright.planning.step import Outlook
from cachewright.simulation.caches import Caches
from cachewright.simulation.meter import Measures, Meter
from cachewright.simulation.registry import STRATEGIES
from cachewright.simulation.setup import Setup, Tactic
from cachewright.simulation.strategy import Foresight


class Replan(NamedTuple):
    time: float
    tactic: Tactic
    copies: int
    accuracy: float  # Of its forecast, as found afterwards; NaN where it isn't measured.
    delay: float
    details: dict[str, float]


@dataclass(frozen=True, eq=False)
class Outcome:
    measures: Measures
    first_tactic: Tactic
    replans: list[Replan]
    shortfall: str

    @property
    def counts(self) -> Floats:
        total: Floats = self.measures.counts.sum(axis=(0, 1))
        return total

    def tactics(self, since: float) -> list[Tactic]:
        """Those in force from `since` on."""
        earlier = [self.first_tactic, *(replan.tactic for replan in self.replans if replan.time <= since)]
        return [earlier[-1], *(replan.tactic for replan in self.replans if replan.time > since)]


class Job(NamedTuple):
    """A strategy, and what this run of it sets otherwise than the scenario."""

    strategy: str
    reactive_share: float | None = None
    replan: float | None = None


def run_job(setup: Setup, job: Job, on_progress: Callable[[float], None] | None = None) -> Outcome:
    """`on_progress` is told the time that the replay has reached, and may raise to end it."""
    if job.reactive_share is not None:
        setup = replace(setup, choices=replace(setup.choices, reactive_share=job.reactive_share))
    if job.replan is not None:
        setup = replace(setup, past=replace(setup.past, horizon=job.replan))
    return _Run(setup, job.strategy, on_progress).to_the_end()


class Advice(NamedTuple):
    plan: Placement
    tactic: Tactic
    outlook: Outlook
    reactive: Floats  # By [node, pool].
    shortfall: str


def advise(setup: Setup, name: str, now: float, pinned: Placement) -> Advice:
    """What a replay of the trace would decide at `now`, for real caches that hold `pinned`."""
    return _Run(setup, name, None).advise(now, pinned)


class _Run:
    def __init__(self, setup: Setup, name: str, on_progress: Callable[[float], None] | None) -> None:
        self._setup, self._on_progress = setup, on_progress
        self._strategy = STRATEGIES[name].make(setup)
        self._caches, self._meter = Caches(setup, self._strategy.tactic), Meter(setup)
        self._now = -math.inf

    def to_the_end(self) -> Outcome:
        setup, strategy, trace = self._setup, self._strategy, self._setup.trace
        if len(setup.problem.previous) and strategy.tactic.reactive_share < 1:
            nothing = csr_array((trace.urls.item_count, trace.site_count))
            self._caches.start_with(setup.problem.previous, Outlook(nothing, trace.urls.known_before(trace.first)))
        replans = self._replay_until(math.inf)
        return Outcome(self._meter.measures(), strategy.tactic, replans, strategy.shortfall)

    def advise(self, now: float, pinned: Placement) -> Advice:
        strategy = self._strategy
        if strategy.learns:
            self._replay_until(now)
        outlook = strategy.outlook(now)
        tactic = strategy.choose(outlook, (now, strategy.on_schedule(now)))
        plan = self._caches.plan(outlook, tactic, pinned)
        space = self._caches.reactive_space(tactic, plan, outlook.known.size[plan.item])
        return Advice(plan, tactic, outlook, space, strategy.shortfall)

    def _replay_until(self, end: float) -> list[Replan]:
        strategy, replans = self._strategy, []
        due = strategy.next_replan(-math.inf)
        while due <= self._setup.trace.last and due < end:
            self._serve_until(due)
            replans.append(self._replan(due))
            due = strategy.next_replan(due)
            while due < self._now:  # No plan starts while another is being computed.
                due = strategy.next_replan(due)
        self._serve_until(end)
        return replans

    def _replan(self, now: float) -> Replan:
        setup, strategy, caches = self._setup, self._strategy, self._caches
        outlook = strategy.outlook(now)
        tactic = strategy.choose(outlook, (now, strategy.on_schedule(now)))
        began = time.perf_counter()
        plan = caches.plan(outlook, tactic)
        delay = setup.choices.plan_delay
        delay = time.perf_counter() - began if isinstance(delay, str) else delay
        self._serve_until(ready := now + delay)
        if ready <= setup.trace.last:
            self._meter.add_fills(caches.install(plan, outlook, tactic, (ready, strategy.on_schedule(ready))), ready)
        return Replan(now, tactic, len(caches.placement), self._accuracy(outlook, now), delay, strategy.details())

    def _accuracy(self, outlook: Outlook, now: float) -> float:
        setup = self._setup
        if now < setup.counted_from or isinstance(self._strategy, Foresight):
            return np.nan
        end = now + setup.past.horizon
        size, space = setup.trace.urls.known_before(end).size, setup.planner.split.entitled.sum()
        space = min(space, setup.problem.capacity.sum())
        return accuracy(by_item(outlook.traffic), by_item(setup.trace.traffic(now, end)), size, space)

    def _serve_until(self, end: float) -> None:
        for stretch in self._meter.stretches(self._now, end):
            for pieces in self._setup.slicer.between(*stretch):
                self._meter.add(pieces, self._caches.serve(pieces))
                self._strategy.watch(pieces)
                if self._on_progress is not None:
                    self._on_progress(float(pieces.time[-1]))
        self._now = end
