"""`replay`."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from cachewright.api.replay_jobs import run_all
from cachewright.api.replay_result import Replay
from cachewright.api.replay_sample import replay_sample
from cachewright.api.scenario import Scenario, settings_of
from cachewright.errors import InputError, quote
from cachewright.forecast.registry import forecast_named
from cachewright.model.clock import DAY, WEEK
from cachewright.model.notices import Notices
from cachewright.routing.mapping import remapped
from cachewright.scenario.methods import method_names
from cachewright.scenario.outages import with_outages
from cachewright.scenario.replay_setup import prepare
from cachewright.scenario.timed_inputs import TimedInputs
from cachewright.settings.model import Settings
from cachewright.simulation.comparison import Comparison, Intervals
from cachewright.simulation.engine.setup import Setup
from cachewright.simulation.metrics.counting import COST
from cachewright.simulation.run import Job, Outcome
from cachewright.simulation.strategies.hybrid import SHARES
from cachewright.simulation.strategies.registry import STRATEGIES, strategy_named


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
    jobs = [job for name in names for job in _jobs(name, settings)]
    # What outages or a mapping cost shows only beside a replay without them.
    passes = 1 + (settings.outages is not None) + (settings.mapping != "anycast")
    stages = (partial(_tell, on_progress, stage, passes) for stage in range(passes))
    setup, outcomes, intervals = _replayed(timed, settings, notices, jobs, next(stages))
    anycast = undisturbed = None
    if settings.outages is not None:
        calm = settings.model_copy(update={"outages": None})
        undisturbed = _replayed(timed, calm, Notices(), jobs, next(stages))[1]
    if settings.mapping != "anycast":
        direct = replace(timed, inputs=replace(timed.inputs, problem=remapped(timed.inputs.problem, "anycast")))
        anycast = Comparison(*_replayed(direct, settings, Notices(), jobs, next(stages))[:2], settings.routing)
    comparison = Comparison(setup, outcomes, settings.routing, anycast, undisturbed, intervals)
    if timed.thinned is not None:
        settings = settings.model_copy(update={"sample": timed.thinned.share})
    for name, outcome in comparison.outcomes.items():
        if outcome.shortfall:
            notices.warn(
                f"{name}: its forecast wants {outcome.shortfall} of history, and the first counted plans have less, so "
                "they use what there is. A longer warmup avoids that."
            )
    return Replay(replace(timed.inputs, settings=settings, notices=notices), comparison, started)


def _jobs(name: str, settings: Settings) -> list[Job]:
    if STRATEGIES[name].takes_reactive_share and settings.reactive_share == "sweep":
        return [Job(name, reactive_share=share) for share in SHARES]
    if STRATEGIES[name].knows_future and "replan" not in settings.model_fields_set:
        return [Job(name, replan=DAY), Job(name, replan=WEEK)]  # With hindsight, it may as well take the better.
    return [Job(name)]


def _tell(on_progress: Callable[[float], None], stage: int, stages: int, share: float) -> None:
    on_progress((stage + share) / stages)


def _replayed(
    timed: TimedInputs, settings: Settings, notices: Notices, jobs: list[Job], on_progress: Callable[[float], None]
) -> tuple[Setup, dict[Job, Outcome], Intervals | None]:
    if timed.thinned is not None:
        return replay_sample(timed, settings, notices, jobs, on_progress)
    setup = with_outages(prepare(timed, settings, notices), settings.outages, notices)
    outcomes = run_all([setup], jobs, settings.scheduler, on_progress)[0]
    exact = {job: (float(outcome.counts[COST]),) * 2 for job, outcome in outcomes.items()}
    return setup, outcomes, exact if settings.sample else None
