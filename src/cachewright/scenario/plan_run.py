"""A plan, made as a scenario's keys ask: by one method or the best of several, and at other capacities."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from cachewright.evaluation.scores import Evaluation
from cachewright.formats.quantities import Space
from cachewright.model.arrays import Floats
from cachewright.model.problem import Problem
from cachewright.placement.comparison import compare_methods
from cachewright.placement.method import Progress, Solution
from cachewright.placement.methods.registry import Method, solve
from cachewright.placement.objective import solve_for_objective
from cachewright.placement.sweep import sweep_capacity
from cachewright.scenario.inputs import Inputs
from cachewright.scenario.methods import method_names, method_of, review_method_keys, search_of
from cachewright.scenario.multicast import check_multicast
from cachewright.scenario.prices import starting_prices
from cachewright.workers.interrupts import finish_on_interrupt
from cachewright.workers.pool import open_workers


class Planned(NamedTuple):
    inputs: Inputs
    method: str
    solution: Solution
    evaluation: Evaluation
    sweep: pl.DataFrame | None = None
    methods: pl.DataFrame | None = None  # Where several were compared.


def plan_whole(inputs: Inputs, on_progress: Callable[[Progress], None]) -> Planned:
    """Plan for a demand that this machine holds."""
    problem, settings, notices = inputs.problem, inputs.settings, inputs.notices
    names = method_names(settings)
    check_multicast(inputs)
    review_method_keys(settings, notices)
    methods = {name: method_of(name, settings, problem.catalogue, notices) for name in names}
    prices = starting_prices(settings.prices, settings.previous, problem, notices) if "certified" in names else None
    certified = Method.of("certified", prices=prices) if prices else Method("certified")
    # Earlier prices say nothing of a region alone, nor of the other capacities of a sweep.
    warm = methods | ({"certified": certified} if settings.regions is None else {})
    sweep = table = None
    with open_workers(settings.scheduler) as workers, finish_on_interrupt() as interrupted:
        search = replace(search_of(settings), workers=workers, on_progress=on_progress, interrupted=interrupted.is_set)

        def place(posed: Problem, method: Method) -> Solution:
            return solve_for_objective(posed, method, search, settings.alpha, settings.objective == "basic")

        if len(names) == 1:
            name = names[0]
            solution = place(problem, warm[name])
        else:
            name, solution, table = compare_methods(
                problem,
                names,
                lambda name: place(problem, warm[name]),
                lambda: solve(problem, certified, search).lower_bound,
            )
        if settings.sweep and not interrupted.is_set():
            capacities = [_capacities(problem, step) for step in settings.sweep]
            sweep = sweep_capacity(problem, capacities, lambda resized: place(resized, methods[name]))
    if interrupted.is_set() and solution.stopped is None:  # This method has no best plan so far to give.
        raise KeyboardInterrupt
    return Planned(inputs, name, solution, Evaluation(problem, solution.placement, solution.selection), sweep, table)


def _capacities(problem: Problem, step: Space | float) -> Floats:
    """A number scales every cache; a size is given to each node that has a cache."""
    if not isinstance(step, Space):
        return problem.capacity * step
    has_cache = (problem.capacity > 0) | ~problem.capacity.any()
    return np.where(has_cache, step.of(float(problem.catalogue.size.sum())), 0.0)
