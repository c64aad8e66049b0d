"""`replay`."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from threading import Event

import numpy as np

from cachewright.api.dimensioning import multicast_of
from cachewright.api.options import method_names, options_of
from cachewright.api.replay_result import Replay
from cachewright.api.scenario import Scenario, settings_of
from cachewright.errors import InputError, quote
from cachewright.forecast.registry import forecast_named
from cachewright.io.settings import Settings
from cachewright.io.timed_inputs import TimedInputs
from cachewright.model import units
from cachewright.model.clock import DAY, HOUR, WEEK, Window
from cachewright.model.notices import Notices
from cachewright.planning.fills import FillLimits, peer_costs
from cachewright.planning.split import Split
from cachewright.planning.step import Planner
from cachewright.routing.mapping import remapped
from cachewright.routing.ways import find_ways
from cachewright.simulation.comparison import Comparison
from cachewright.simulation.hybrid import SHARES
from cachewright.simulation.pieces import Slicer
from cachewright.simulation.registry import STRATEGIES, strategy_named
from cachewright.simulation.run import Job, Outcome, run_job
from cachewright.simulation.setup import Choices, Setup
from cachewright.workers.pool import open_workers

_HOURLY_UP_TO = 4 * DAY


def replay(
    scenario: Scenario, /, strategy: str | Sequence[str] | None = None, *, scheduler: str | None = None
) -> Replay:
    """Show what each strategy would have done on the logs. An argument replaces the scenario's key of that name."""
    if not isinstance(scenario, Scenario):
        raise TypeError(f"expected a Scenario from load_scenario, with logs, not {scenario!r}")
    settings = settings_of(scenario, {"strategy": strategy, "scheduler": scheduler})
    return run_replay(scenario, settings, time.perf_counter(), lambda share: None)


def run_replay(scenario: Scenario, settings: Settings, started: float, on_progress: Callable[[float], None]) -> Replay:
    names = list(dict.fromkeys(settings.strategy))
    if not names:
        raise InputError(f"strategy is empty. Name some of {', '.join(STRATEGIES)}.")
    for name in names:  # A misspelt name fails before the logs are read.
        strategy_named(name)
    if len(method_names(settings)) > 1:
        raise InputError(f"method = {quote(settings.method)}: a replay plans by one method. Name one, or use plan.")
    forecast_named(settings.forecast or "claeys")
    timed = scenario._timed
    notices = timed.inputs.notices.copy()
    setup = prepare(timed, settings, notices)
    jobs = [job for name in names for job in _jobs(name, settings)]
    anycast = None
    if settings.mapping != "anycast":  # What the mapping costs shows only beside a replay without it.
        direct = replace(timed, inputs=replace(timed.inputs, problem=remapped(timed.inputs.problem, "anycast")))
        plain = prepare(direct, settings, Notices())
        anycast = Comparison(plain, _run_all(plain, jobs, settings.scheduler, on_progress), settings.routing)
    comparison = Comparison(setup, _run_all(setup, jobs, settings.scheduler, on_progress), settings.routing, anycast)
    for name, outcome in comparison.outcomes.items():
        if outcome.shortfall:
            notices.warn(
                f"{name}: its forecast wants {outcome.shortfall} of history, and the first counted plans have less, so "
                "they use what there is. A longer warmup avoids that."
            )
    return Replay(replace(timed.inputs, settings=settings, notices=notices), comparison, started)


def prepare(timed: TimedInputs, settings: Settings, notices: Notices) -> Setup:
    problem, trace = timed.inputs.problem, timed.past.trace
    span = trace.last - trace.first
    warmup = span / 4 if settings.warmup is None else settings.warmup
    if warmup > span:
        raise InputError(
            f"warmup = {units.duration(warmup)} is longer than the trace, which covers {units.duration(span)}, so no "
            "request would be counted. Shorten warmup, or give more logs."
        )
    if settings.warmup is None:
        notices.note(f"warmup is not set: the first quarter, {units.duration(warmup)}, is replayed but not counted.")
    if "routing" not in settings.model_fields_set and len(problem.capacity) > 1:
        notices.note("routing is not set: caches are proxies, so a request visits only its own, a peer or its parents.")
    pins = any(STRATEGIES[name].kind in ("planned", "reference") for name in settings.strategy)
    method = method_names(settings)[0] if "method" in settings.model_fields_set else "greedy"
    if pins and "method" not in settings.model_fields_set:
        notices.note("method is not set: the replay's many plans are made by greedy.")
    if pins and settings.fill_rate is None and settings.fill_window is None:
        notices.note("fill_window and fill_rate are not set: pins load at once, in the five minutes after each replan.")
    multicast = multicast_of(settings, problem)
    if 0 < multicast.catchment < 1 and not (trace.time[:1000] % 1).any():
        notices.warn(
            "catchment is under a second, but the logs' times are whole seconds, so groups come out too large."
        )
    split = Split(problem)
    if not split.entitled[-1] and (split.pool == len(split.entitled) - 1).any() and problem.capacity.any():
        notices.warn("The leases take all the space, so items of a tenant without one get no reactive space.")
    fill_from = None if not settings.fill_from else tuple(way for way in settings.fill_from if way != "origin")
    charge = 0.0 if settings.objective == "basic" else 1.0 if settings.fill_weight is None else settings.fill_weight
    return Setup(
        timed.past,
        timed.releases,
        Planner(problem, split, method, options_of(settings, problem.catalogue, notices), settings.alpha),
        find_ways(problem, trace.active_sites, settings.routing, to_pins=pins),
        Slicer(trace, problem.catalogue, settings.slice),
        peer_costs(problem) if pins else np.zeros((0, 0)),
        FillLimits(Window(*settings.fill_window or ()), (settings.fill_rate or np.inf) / 8),
        Choices(
            settings.policy,
            settings.reactive_share,
            charge,
            fill_from,
            settings.forecast,
            settings.plan_delay,
            settings.deployable,
        ),
        trace.first + warmup,
        HOUR if span <= _HOURLY_UP_TO else DAY,
        multicast,
    )


def _jobs(name: str, settings: Settings) -> list[Job]:
    if name == "hybrid" and settings.reactive_share == "sweep":
        return [Job(name, reactive_share=share) for share in SHARES]
    if name == "foresight" and "replan" not in settings.model_fields_set:
        return [Job(name, replan=DAY), Job(name, replan=WEEK)]  # With hindsight, it may as well take the better.
    return [Job(name)]


def _run_all(
    setup: Setup, jobs: list[Job], scheduler: str | None, on_progress: Callable[[float], None]
) -> dict[Job, Outcome]:
    trace, given_up = setup.trace, Event()
    reached = dict.fromkeys(jobs, 0.0)

    def watcher(job: Job) -> Callable[[float], None]:
        def watch(now: float) -> None:
            if given_up.is_set():  # Or the thread would run on after Ctrl-C.
                raise KeyboardInterrupt
            reached[job] = trace.index(now) / len(trace)
            on_progress(min(reached.values()) / 2 + sum(reached.values()) / len(jobs) / 2)

        return watch

    slowest_first = sorted(jobs, key=lambda job: job.strategy != "auto")
    with open_workers(scheduler) as workers:
        try:
            shared = workers.keep(setup)
            handles = {
                job: workers.submit(run_job, shared, job, None if scheduler else watcher(job)) for job in slowest_first
            }
            return dict(zip(jobs, workers.gather([handles[job] for job in jobs]), strict=True))
        finally:
            given_up.set()
