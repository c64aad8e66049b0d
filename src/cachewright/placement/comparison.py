"""Several methods on one problem, each measured against the certified bound."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import polars as pl

from cachewright.evaluation.scores import Evaluation
from cachewright.model.problem import Problem
from cachewright.placement.method import Solution, gap_of

_STATS = ("iterations", "messages", "bytes", "fetches", "regional_cost")


def compare_methods(
    problem: Problem, names: Sequence[str], solve: Callable[[str], Solution], prove: Callable[[], float | None]
) -> tuple[str, Solution, pl.DataFrame]:
    """Return the best method, its solution with the best bound of all, and a table of the methods.

    `prove` gives the bound, where `certified` hasn't. Times include compiling, on a method's first use.
    """
    solutions, rows = {}, []
    for name in names:
        began = time.perf_counter()
        solutions[name] = solution = solve(name)
        seconds, scores = time.perf_counter() - began, Evaluation(problem, solution.placement, solution.selection)
        measures = {key: getattr(scores, key) for key in ("cost", "hit_ratio", "byte_hit_ratio", "mean_distance")}
        measures |= scores._limit_columns()
        rows.append(
            {"method": name, **measures, "seconds": seconds, **{key: solution.stats.get(key) for key in _STATS}}
        )
    proven = "certified" in solutions and solutions["certified"].lower_bound is not None
    bounds = [solution.lower_bound for solution in solutions.values()] + ([] if proven else [prove()])
    bound = max((bound for bound in bounds if bound is not None), default=None)
    gaps = pl.Series(
        "gap", [gap_of(row["cost"], bound) if row.get("feasible", True) else None for row in rows], dtype=pl.Float64
    )
    best = min(rows, key=lambda row: (0 if row.get("feasible", True) else row["worst_utilisation"], row["cost"]))
    winner = best["method"]
    return winner, replace(solutions[winner], lower_bound=bound), pl.DataFrame(rows).insert_column(2, gaps)
