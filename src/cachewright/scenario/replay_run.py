"""A replay, run as a scenario's keys ask: every strategy, on the whole trace or on a sample of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cachewright.errors import InputError, quote
from cachewright.forecast.registry import forecast_named
from cachewright.formats.frame import TableSource
from cachewright.model.notices import Notices
from cachewright.routing.mapping import remapped
from cachewright.scenario.inputs import Inputs
from cachewright.scenario.methods import method_names
from cachewright.scenario.outages import with_outages
from cachewright.scenario.replay_setup import prepare
from cachewright.scenario.sample_review import census_of, review_sample, scaled_samples
from cachewright.scenario.timed_inputs import TimedInputs
from cachewright.settings.model import Settings
from cachewright.simulation.comparison import Comparison, Intervals
from cachewright.simulation.engine.setup import Setup
from cachewright.simulation.jobs import jobs_of, run_all
from cachewright.simulation.metrics.counting import COST
from cachewright.simulation.metrics.extrapolation import Census, extrapolated, interval
from cachewright.simulation.run import Job, Outcome
from cachewright.simulation.strategies.registry import STRATEGIES, strategy_named

_PARTS = 10  # Of a sample. Each is replayed by itself too, and their spread gives the intervals.


def check_replay_keys(settings: Settings) -> None:
    """Refuse a misspelt name before the logs are read."""
    if not settings.strategy:
        raise InputError(f"strategy is empty. Name some of {', '.join(STRATEGIES)}.")
    for name in settings.strategy:
        strategy_named(name)
    if len(method_names(settings)) > 1:
        raise InputError(f"method = {quote(settings.method)}: a replay plans by one method. Name one, or use plan.")
    forecast_named(settings.forecast or "claeys")


def compare_strategies(
    timed: TimedInputs, settings: Settings, on_progress: Callable[[float], None]
) -> tuple[Inputs, Comparison]:
    """Replay each strategy. The inputs come back with these settings, and with what the replay noticed."""
    notices = timed.inputs.notices.copy()
    # What outages or a mapping cost shows only beside a replay without them.
    passes = 1 + (settings.outages is not None) + (settings.mapping != "anycast")
    stages = (partial(_tell, on_progress, stage, passes) for stage in range(passes))
    setup, outcomes, intervals = _replayed(timed, settings, settings.outages, notices, next(stages))
    anycast = undisturbed = None
    if settings.outages is not None:
        undisturbed = _replayed(timed, settings, None, Notices(), next(stages))[1]
    if settings.mapping != "anycast":
        direct = replace(timed, inputs=replace(timed.inputs, problem=remapped(timed.inputs.problem, "anycast")))
        anycast = Comparison(
            *_replayed(direct, settings, settings.outages, Notices(), next(stages))[:2], settings.routing
        )
    sample = settings.sample if timed.thinned is None else timed.thinned.share
    comparison = Comparison(setup, outcomes, settings.routing, anycast, undisturbed, intervals, sample)
    for name, outcome in comparison.outcomes.items():
        if outcome.shortfall:
            notices.warn(
                f"{name}: its forecast wants {outcome.shortfall} of history, and the first counted plans have less, so "
                "they use what there is. A longer warmup avoids that."
            )
    return replace(timed.inputs, settings=settings, notices=notices), comparison


def _tell(on_progress: Callable[[float], None], stage: int, stages: int, share: float) -> None:
    on_progress((stage + share) / stages)


def _replayed(
    timed: TimedInputs,
    settings: Settings,
    outages: TableSource | None,
    notices: Notices,
    on_progress: Callable[[float], None],
) -> tuple[Setup, dict[Job, Outcome], Intervals | None]:
    jobs = jobs_of(
        settings.strategy,
        sweeps_share=settings.reactive_share == "sweep",
        replan_is_set="replan" in settings.model_fields_set,
    )
    if timed.thinned is None:
        setup = with_outages(prepare(timed, settings, notices), outages, notices)
        outcomes = run_all([setup], jobs, settings.scheduler, on_progress)[0]
        exact = {job: (float(outcome.counts[COST]),) * 2 for job, outcome in outcomes.items()}
        return setup, outcomes, exact if settings.sample else None

    census = census_of(timed)
    timed, *parts = scaled_samples(timed, _PARTS)
    setup = with_outages(prepare(timed, settings, notices), outages, notices)
    review_sample(timed, census, setup.counted_from, notices)
    # A part with no counted request costs nothing.
    parts = [part for part in parts if part.past.trace.index(setup.counted_from) < len(part.past.trace)]
    setups = [setup, *(replace(prepare(part, settings, Notices()), outages=setup.outages) for part in parts)]
    runs = run_all(setups, jobs, settings.scheduler, on_progress)
    estimates, *of_parts = (
        _for_all(outcomes, own, sample.scale, census)
        for outcomes, own, sample in zip(runs, setups, [timed, *parts], strict=True)
    )
    intervals = {}
    for job, estimate in estimates.items():
        costs = np.zeros(_PARTS)
        costs[: len(parts)] = [outcomes[job].counts[COST] for outcomes in of_parts]
        intervals[job] = interval(float(estimate.counts[COST]), costs, timed.sample.share)
    # The estimated loads are those of the whole, so they are judged by the real limit.
    judged = replace(setup.problem, max_utilisation=settings.max_utilisation)
    return replace(setup, planner=replace(setup.planner, problem=judged)), estimates, intervals


def _for_all(outcomes: dict[Job, Outcome], setup: Setup, share: float, census: Census) -> dict[Job, Outcome]:
    """Scale the outcomes of a sample up to all the URLs."""
    return {
        job: replace(run, measures=extrapolated(run.measures, setup, share, census, run.first_tactic.caching))
        for job, run in outcomes.items()
    }
