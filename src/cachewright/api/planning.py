"""`plan` and `evaluate`."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cachewright.api.dimensioning import check_multicast
from cachewright.api.interrupts import finish_on_interrupt
from cachewright.api.options import method_names, options_of
from cachewright.api.plan_result import Plan
from cachewright.api.scenario import Scenario, inputs_of, settings_of
from cachewright.errors import InputError, some
from cachewright.evaluation.cost import cost_of
from cachewright.evaluation.scores import Evaluation
from cachewright.io.frame import Frame
from cachewright.io.inputs import read_placement
from cachewright.io.names import Names
from cachewright.io.prices import starting_prices
from cachewright.io.quantities import Space
from cachewright.io.settings import Settings
from cachewright.model.arrays import Floats
from cachewright.model.problem import Problem
from cachewright.placement.contest import compare_methods
from cachewright.placement.method import Options, Progress, Solution
from cachewright.placement.objective import with_objective
from cachewright.placement.registry import solve
from cachewright.placement.sweep import sweep_capacity
from cachewright.workers.pool import open_workers


def plan(
    source: Scenario | Problem,
    /,
    method: str | None = None,
    *,
    gap: float | None = None,
    time_limit: float | None = None,
    prices: Any = None,
    seed: int | None = None,
    scheduler: str | None = None,
) -> Plan:
    """Decide what each cache should hold. An argument that is given replaces the scenario's key of that name.

    Ctrl-C during a search by `certified` or `ilp` returns the best plan so far, with its true bound.
    """
    keys = {
        "method": method,
        "gap": gap,
        "time_limit": time_limit,
        "prices": prices,
        "seed": seed,
        "scheduler": scheduler,
    }
    return run_plan(source, settings_of(source, keys), time.perf_counter(), lambda progress: None)


def run_plan(
    source: Scenario | Problem, settings: Settings, started: float, on_progress: Callable[[Progress], None]
) -> Plan:
    names = method_names(settings)
    inputs = inputs_of(source)
    inputs = replace(inputs, settings=settings, notices=inputs.notices.copy())
    problem, sweep, table = inputs.problem, None, None
    check_multicast(inputs)
    options = options_of(settings, problem.catalogue, inputs.notices)
    prices = starting_prices(settings, problem, inputs.notices) if "certified" in names else None
    with open_workers(settings.scheduler) as workers, finish_on_interrupt() as interrupted:
        options = replace(
            options, prices=prices, workers=workers, on_progress=on_progress, interrupted=interrupted.is_set
        )
        if len(names) == 1:
            name, solution = names[0], _solve(problem, names[0], settings, options)
        else:
            name, solution, bound, table = compare_methods(
                problem,
                names,
                lambda name: _solve(problem, name, settings, options),
                lambda: solve(problem, "certified", replace(options, partition=None)).lower_bound,
            )
            solution = replace(solution, lower_bound=bound)
        if settings.sweep and not interrupted.is_set():
            afresh = replace(options, prices=None)
            capacities = [_capacities(problem, step) for step in settings.sweep]
            sweep = sweep_capacity(problem, capacities, lambda resized: _solve(resized, name, settings, afresh))
    if interrupted.is_set() and solution.stopped is None:  # This method has no best plan so far to give.
        raise KeyboardInterrupt
    return Plan(inputs, name, solution, sweep, table, started)


def _solve(problem: Problem, name: str, settings: Settings, options: Options) -> Solution:
    posed = with_objective(problem, settings.alpha, settings.objective == "basic")
    solution = solve(posed, name, options)
    if posed is problem:
        return solution
    # The bound and the prices are then about the other objective, not about the cost that is reported.
    stats = {key: value for key, value in solution.stats.items() if key != "greedy_cost"}
    stats["objective"] = cost_of(posed, solution.placement)
    stats |= {} if solution.lower_bound is None else {"objective_bound": solution.lower_bound}
    return replace(solution, stats=stats, lower_bound=None, prices=None, history=())


def _capacities(problem: Problem, step: Space | float) -> Floats:
    """A number scales every cache; a size is given to each node that has a cache."""
    if not isinstance(step, Space):
        return problem.capacity * step
    has_cache = (problem.capacity > 0) | ~problem.capacity.any()
    return np.where(has_cache, step.of(float(problem.catalogue.size.sum())), 0.0)


def evaluate(source: Scenario | Problem, placement: Any, /) -> Evaluation:
    """Score a placement: a Plan, a frame with the columns `node` and `item`, or the path of such a table.

    A placement that breaks a limit is scored all the same, and its `violations` say which.
    """
    problem = inputs_of(source).problem
    placement = placement.placement if isinstance(placement, Plan) else placement
    table = Path(placement) if isinstance(placement, str | os.PathLike) else Frame("the placement", placement)
    copies, unknown = read_placement(table, Names(problem.costs.nodes, "node"), problem.catalogue)
    if len(unknown):
        raise InputError(
            f"{table} holds items that are not in the catalogue, so their sizes are unknown: "
            f"{some(unknown['item'].unique(maintain_order=True))}. List them in `items`, or remove them."
        )
    return Evaluation(problem, copies)
