"""Settings and a trace → what the strategies of a replay, or of the live caches, work with."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cachewright.errors import InputError
from cachewright.model import units
from cachewright.model.arrays import NONE, Ints
from cachewright.model.clock import DAY, HOUR, Window
from cachewright.model.demand import Demand
from cachewright.model.notices import Notices
from cachewright.model.problem import Problem
from cachewright.placement.partitioned import Partition, confined
from cachewright.placement.regions import find_regions
from cachewright.planning.fills import FillLimits, peer_costs
from cachewright.planning.split import Split
from cachewright.planning.step import Planner
from cachewright.routing.ways import find_ways
from cachewright.scenario.methods import method_names, method_of, review_method_keys, search_of
from cachewright.scenario.multicast import multicast_of
from cachewright.scenario.thinning import files_held, thinned
from cachewright.scenario.timed_inputs import TimedInputs
from cachewright.settings.model import Settings
from cachewright.simulation.engine.pieces import Slicer
from cachewright.simulation.engine.setup import Choices, Setup
from cachewright.simulation.strategies.registry import STRATEGIES, Entry

_HOURLY_UP_TO = 4 * DAY
_SHORTEST_SYNC = 0.001  # What a sync of 0 stands for.
_MOST_USES = 255
_PILOT_REQUESTS, _PILOT_FILES, _LARGEST_PILOT = 4_000_000, 500, 0.2


def prepare(timed: TimedInputs, settings: Settings, notices: Notices, *, warmup: float | None = None) -> Setup:
    """Set up the scenario's strategies. A `warmup` that is given replaces the key."""
    warmup = settings.warmup if warmup is None else warmup
    strategies = [STRATEGIES[name] for name in settings.strategy]
    setup = _setup(timed, strategies, warmup, settings, notices)
    shadowed = [strategy for strategy in strategies if strategy.has_shadows]
    if shadowed and (sample := _pilot_sample(timed)) is not None:
        return replace(setup, pilot=_setup(sample, shadowed, warmup, settings, Notices()))
    return setup


def _setup(
    timed: TimedInputs, strategies: Sequence[Entry], warmup: float | None, settings: Settings, notices: Notices
) -> Setup:
    problem, trace = timed.inputs.problem, timed.past.trace
    first, last = timed.span or (trace.first, trace.last)
    span = last - first
    if warmup is None:
        warmup = span / 4
        notices.note(f"warmup is not set: the first quarter, {units.duration(warmup)}, is replayed but not counted.")
    if warmup > span:
        raise InputError(
            f"warmup = {units.duration(warmup)} is longer than the trace, which covers {units.duration(span)}, so no "
            "request would be counted. Shorten warmup, or give more logs."
        )
    if "routing" not in settings.model_fields_set and len(problem.capacity) > 1:
        notices.note("routing is not set: caches are proxies, so a request visits only its own, a peer or its parents.")
    if settings.transit_price is not None and not timed.inputs.traffic.sized:
        notices.warn("transit_price is not used: the logs have no byte counts. Log them, or give sizes in items.")
    pins = any(strategy.plans for strategy in strategies)
    managed = any(strategy.cooperates for strategy in strategies)
    peers = pins or managed or any(strategy.asks_siblings for strategy in strategies)
    method_name = method_names(settings)[0] if "method" in settings.model_fields_set else "greedy"
    if pins and "method" not in settings.model_fields_set:
        limited = "" if settings.max_utilisation is None else ", or by certified where they must fit the links"
        notices.note(f"method is not set: the replay's many plans are made by greedy{limited}.")
    if pins and settings.fill_rate is None and settings.fill_window is None:
        notices.note("fill_window and fill_rate are not set: pins load at once, in the five minutes after each replan.")
    if pins and settings.max_utilisation is not None and settings.peak_factor is None:
        notices.note("peak_factor is not set: each plan that must fit the links takes it from the week before.")
    multicast = multicast_of(settings.catchment, settings.multicast, problem)
    if 0 < multicast.catchment < 1 and not (trace.time[:1000] % 1).any():
        notices.warn(
            "catchment is under a second, but the logs' times are whole seconds, so groups come out too large."
        )
    split = Split(problem)
    if not split.entitled[-1] and (split.pool == len(split.entitled) - 1).any() and problem.capacity.any():
        notices.warn("The leases take all the space, so items of a tenant without one get no reactive space.")
    review_method_keys(settings, notices)
    method = method_of(method_name, settings, problem.catalogue, notices)
    regional = managed or settings.within_region
    region = manager_regions(problem, trace.active_sites, method.partition if regional else None)
    if settings.within_region:
        if method.partition is None:
            raise InputError("within_region is set, but regions is not. Say how many, as --regions 4.")
        if settings.max_utilisation is not None:
            raise InputError("max_utilisation steers requests across regions, which within_region forbids. Remove one.")
        problem, method = confined(problem, region), replace(method, partition=method.partition._replace(given=region))
    ways_of = partial(
        find_ways, active_sites=trace.active_sites, routing=settings.routing, to_peers=peers, relayed=managed
    )
    limited_method = None
    if settings.max_utilisation is not None and "method" not in settings.model_fields_set:
        limited_method = method_of("certified", settings, problem.catalogue, notices)
    fill_rate = np.inf if settings.fill_rate is None else settings.fill_rate / 8 * timed.scale
    return Setup(
        past=timed.past,
        releases=timed.releases,
        planner=Planner(problem, split, method, search_of(settings), settings.alpha, limited_method),
        ways=ways_of(problem),
        slicer=Slicer(trace, problem.catalogue, settings.slice),
        between=peer_costs(problem) if pins or managed else np.zeros((0, 0)),
        fill_limits=FillLimits(Window(*settings.fill_window or ()), fill_rate),
        choices=_choices(settings),
        counted_from=first + warmup,
        period=HOUR if span <= _HOURLY_UP_TO else DAY,
        multicast=multicast,
        region=region,
        find_ways=ways_of,
    )


def _pilot_sample(timed: TimedInputs) -> TimedInputs | None:
    """Draw the sample that shadows run on, if a small one has enough requests, and files in each cache."""
    share = max(_PILOT_REQUESTS / len(timed.past.trace), _PILOT_FILES / max(files_held(timed), 1))
    if share > _LARGEST_PILOT:
        return None
    sample = thinned(timed, timed.sample._replace(share=share * timed.sample.share))
    return sample if len(sample.past.trace) else None


def manager_regions(problem: Problem, active_sites: Ints, partition: Partition | None) -> Ints:
    """Each cache has a manager. So has a node without one at which requests start, in the nearest cache's region."""
    managed = (problem.capacity > 0) | np.isin(np.arange(len(problem.capacity)), problem.costs.home[active_sites])
    if partition is None or not problem.capacity.any():
        return np.where(managed, 0, NONE)
    ones = np.ones(len(active_sites))
    demand = Demand(len(problem.catalogue), np.zeros_like(active_sites), active_sites, ones, ones)
    region = find_regions(replace(problem, demand=demand), partition.how, partition.regions)
    caches = np.flatnonzero(region != NONE)
    nearest = caches[peer_costs(problem)[:, caches].argmin(axis=1)]
    return np.where(managed & (region == NONE), region[nearest], region)


def _choices(settings: Settings) -> Choices:
    assert settings.min_uses is not None
    assert settings.sync is not None
    if settings.min_uses > _MOST_USES:
        raise InputError(
            f"min_uses = {settings.min_uses} is past the limit of {_MOST_USES}. Caches commonly use 1 to 3."
        )
    fill_weight = 1.0 if settings.fill_weight is None else settings.fill_weight
    besides_origin = tuple(source for source in settings.fill_from if source != "origin")
    return Choices(
        policy=settings.policy,
        reactive_share=settings.reactive_share,
        fill_charge=0.0 if settings.objective == "basic" else fill_weight,
        fill_from=besides_origin if settings.fill_from else None,
        forecast=settings.forecast,
        plan_delay=settings.plan_delay,
        deployable=settings.deployable,
        within_region=settings.within_region,
        routing=settings.routing,
        min_uses=settings.min_uses,
        sync=max(settings.sync, _SHORTEST_SYNC),
        peak_factor=settings.peak_factor,
    )
