"""`plan` and `evaluate`."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from cachewright.api.plan_result import Plan
from cachewright.api.scenario import Scenario, inputs_of, settings_of
from cachewright.errors import InputError, some
from cachewright.evaluation.scores import Evaluation
from cachewright.formats.frame import Frame
from cachewright.formats.names import Names
from cachewright.model.notices import Notices
from cachewright.model.problem import Problem
from cachewright.placement.method import Progress, Solution
from cachewright.placement.methods.registry import steered
from cachewright.scenario.inputs import read_placement
from cachewright.scenario.methods import method_names
from cachewright.scenario.plan_run import plan_whole
from cachewright.settings.model import Settings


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
    method_names(settings)  # A misspelt name fails before the logs are read.
    why_here = Notices()
    if isinstance(source, Scenario) and settings.scheduler is not None:
        from cachewright.scenario.part_planning import plan_in_parts  # A plan on one machine starts sooner without it.

        if (planned := plan_in_parts(settings, lambda: source.problem, on_progress, why_here)) is not None:
            return Plan(planned, started)
    inputs = inputs_of(source)
    inputs = replace(inputs, settings=settings, notices=inputs.notices | why_here)
    return Plan(plan_whole(inputs, on_progress), started)


def evaluate(source: Scenario | Problem, placement: Any, /) -> Evaluation:
    """Score a placement: a Plan, a frame with the columns `node` and `item`, or the path of such a table.

    A placement that breaks a limit is scored all the same, and its `violations` say which. With `max_utilisation`,
    its requests are routed within the limits, as far as they can be.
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
    return Evaluation(
        problem, copies, None if problem.bandwidth is None else steered(problem, Solution(copies)).selection
    )
