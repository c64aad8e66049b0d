"""One strategy, from the first request to the last."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cachewright.forecast.accuracy import accuracy
from cachewright.model.arrays import NONE, Floats
from cachewright.model.placement import Placement
from cachewright.model.trace import by_item
from cachewright.planning.step import Outlook, Plan
from cachewright.simulation.engine.conditions import Conditions
from cachewright.simulation.engine.setup import Setup, Tactic
from cachewright.simulation.metrics.meter import Measures, Meter
from cachewright.simulation.strategies.base import Forecasting, Strategy
from cachewright.simulation.strategies.cooperative import with_releases
from cachewright.simulation.strategies.registry import STRATEGIES
from cachewright.simulation.tolls import TollSetter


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
    plan: Plan
    tactic: Tactic
    outlook: Outlook
    reactive: Floats  # By [node, pool].
    shortfall: str


def advise(setup: Setup, name: str, now: float, pinned: Placement) -> Advice:
    """What a replay of the trace would decide at `now`, for real caches that hold `pinned`."""
    run = _Run(setup, name, None)
    return _advice(run.strategy, *run.decide(now), pinned)


def advise_by_sample(setup: Setup, sample: Setup | None, name: str, now: float, pinned: Placement) -> Advice:
    """The same, from a trace of sums, which can't be replayed. A strategy that learns does so from the `sample`."""
    # With no sample, only the strategy's first tactic is wanted, so managers would be a waste of memory.
    run = _Run(sample or replace(setup, region=np.full_like(setup.region, NONE)), name, None)
    strategy = run.strategy
    assert isinstance(strategy, Forecasting)
    whole = Forecasting(setup, Tactic(), strategy.forecast_name)
    outlook = whole.outlook(now)
    tactic = with_releases(strategy.tactic, outlook) if sample is None else run.decide(now)[1]
    whole.meet(Conditions.of(setup).with_tolls(run.conditions.tolls))
    return _advice(whole, outlook, tactic, pinned)


def _advice(strategy: Strategy, outlook: Outlook, tactic: Tactic, pinned: Placement) -> Advice:
    plan = strategy.caches.plan(outlook, tactic, pinned)
    space = strategy.caches.reactive_space(tactic, plan.placement, outlook.known.size[plan.placement.item])
    return Advice(plan, tactic, outlook, space, strategy.shortfall)


class _Run:
    def __init__(self, setup: Setup, name: str, on_progress: Callable[[float], None] | None) -> None:
        self._setup, self._on_progress = setup, on_progress
        self.strategy = STRATEGIES[name].make(setup)
        self._knows_future = STRATEGIES[name].knows_future
        self._caches, self._meter = self.strategy.caches, Meter(setup)
        self._now, self.conditions = -math.inf, Conditions.of(setup)
        self._toll_setter = None
        if self.strategy.steers and setup.problem.max_utilisation is not None:
            self._toll_setter = TollSetter(setup)
            self.conditions = self.conditions.with_tolls(self._toll_setter.tolls)
            self.strategy.meet(self.conditions)

    def to_the_end(self) -> Outcome:
        setup, strategy, trace = self._setup, self.strategy, self._setup.trace
        if len(setup.problem.previous) and strategy.tactic.reactive_share < 1:
            self._caches.start_with(setup.problem.previous, strategy.blank_outlook(trace.first))
        replans = self._replay_until(math.inf)
        return Outcome(self._meter.measures(), strategy.tactic, replans, strategy.shortfall)

    def decide(self, now: float) -> tuple[Outlook, Tactic]:
        strategy = self.strategy
        if strategy.learns or self._toll_setter is not None:
            self._replay_until(now)
        self._review_tolls(now)
        outlook = strategy.outlook(now)
        return outlook, strategy.choose(outlook, (now, strategy.on_schedule(now)))

    def _replay_until(self, end: float) -> list[Replan]:
        strategy, replans = self.strategy, []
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
        setup, strategy, caches = self._setup, self.strategy, self._caches
        self._follow_outages(now)
        self._review_tolls(now)
        outlook = strategy.outlook(now)
        tactic = strategy.choose(outlook, (now, strategy.on_schedule(now)))
        began = time.perf_counter()
        plan = caches.plan(outlook, tactic)
        delay = setup.choices.plan_delay
        delay = time.perf_counter() - began if isinstance(delay, str) else delay
        self._serve_until(ready := now + delay)
        if ready <= setup.trace.last:
            self._follow_outages(ready)
            self._meter.add_fills(caches.install(plan, outlook, tactic, (ready, strategy.on_schedule(ready))), ready)
        return Replan(now, tactic, len(caches.placement), self._accuracy(outlook, now), delay, strategy.details())

    def _follow_outages(self, now: float) -> None:
        if (down := self._setup.outages.at(now)) != self.conditions.down:
            self.conditions = Conditions.of(self._setup, down).with_tolls(self.conditions.tolls)
            self.strategy.meet(self.conditions)
            self._meter.meet(self.conditions)

    def _review_tolls(self, now: float) -> None:
        if self._toll_setter is not None:
            self._toll_setter.review(now)
            self.conditions = self.conditions.with_tolls(self._toll_setter.tolls)
            self.strategy.meet(self.conditions)

    def _accuracy(self, outlook: Outlook, now: float) -> float:
        setup = self._setup
        if now < setup.counted_from or not outlook.traffic.nnz or self._knows_future:
            return np.nan
        end = now + setup.past.horizon
        size, space = setup.trace.urls.known_before(end).size, setup.planner.split.entitled.sum()
        space = min(space, setup.problem.capacity.sum())
        return accuracy(by_item(outlook.traffic), by_item(setup.trace.traffic(now, end)), size, space)

    def _serve_until(self, end: float) -> None:
        for stretch in self._meter.stretches(self._now, end):
            self._follow_outages(stretch[0])
            for pieces in self._setup.slicer.between(*stretch):
                served = self._caches.serve(pieces)
                self._meter.add(pieces, served, self._caches.take_messages())
                self.strategy.watch(pieces, served)
                if self._toll_setter is not None:
                    self._toll_setter.watch(self.conditions, pieces, served)
                if self._on_progress is not None:
                    self._on_progress(float(pieces.time[-1]))
        self._now = end
