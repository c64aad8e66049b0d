"""The scores of a placement whose demand is on the workers."""

from collections.abc import Callable, Sequence
from functools import cached_property

import polars as pl

from cachewright.evaluation.cost import cost_of
from cachewright.evaluation.failures import Failures
from cachewright.evaluation.route_sums import route_sums, served_by_route
from cachewright.evaluation.scores import Evaluation
from cachewright.model.arrays import Floats
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.parts import Part, copies_of
from cachewright.routing.selection import serve
from cachewright.workers.interface import Workers


class PartEvaluation(Evaluation):
    """The workers are asked for everything at once, since they are let go before the result is read."""

    def __init__(
        self,
        problem: Problem,
        parts: Sequence[Part],
        placement: Placement,
        workers: Workers,
        most_failures: int | None,
        read_whole: Callable[[], Problem],
    ) -> None:
        self._read_whole = read_whole
        placed = [(part.problem, workers.keep(copies_of(part.items, placement))) for part in parts]
        served = served_by_route(problem, workers.gather([workers.submit(route_sums, *own) for own in placed]))
        self._score(problem, placement, served)
        self._before = sum(workers.gather([workers.submit(_cost_before, part.problem) for part in parts]))
        if problem.network is not None and most_failures != 0:
            failures = Failures(served, Placement.of())  # It only chooses the cases, and names them.
            cases = failures.busiest(most_failures)
            effects = workers.gather([workers.submit(_effects, *own, cases) for own in placed])
            self._failure_table = failures.named(cases, sum(effects[1:], effects[0]))

    @cached_property
    def selection(self) -> pl.DataFrame:
        """It has a row for each of the demand's, so this machine reads the table for it."""
        return Evaluation(self._read_whole(), self._placement).selection

    def _cost_before(self) -> float:
        return self._before

    def _failures(self, most: int | None) -> pl.DataFrame:
        return self._failure_table


def _cost_before(problem: Problem) -> float:
    return cost_of(problem, problem.previous)


def _effects(problem: Problem, placement: Placement, cases: Sequence[int]) -> Floats:
    return Failures(serve(problem, placement), placement).effects(cases)
