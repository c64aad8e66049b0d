"""The table of placement methods."""

from dataclasses import replace
from importlib import import_module

from cachewright.errors import CachewrightError, InputError, quote, suggest
from cachewright.model.problem import Problem
from cachewright.placement.method import Method, Options, Solution
from cachewright.placement.partitioned import partitioned

# Name → the module of this package that has a function of that name. A module loads only when it is used.
METHODS = {
    "certified": "certified.search",
    "greedy": "greedy",
    "ilp": "ilp",
    "local": "local",
    "parallel": "parallel",
    "gps": "gps",
    "holistic": "holistic",
    "clustered": "clustered.method",
    "partial": "partial",
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"method: there is no method {quote(name)}. {suggest(name, METHODS)}")
    method: Method = getattr(import_module(f"{__package__}.{METHODS[name]}"), name)
    return method


def solve(problem: Problem, name: str, options: Options) -> Solution:
    """Run a method, and never let an infeasible placement out."""
    method = method_named(name)
    solution = method(problem, options) if options.partition is None else partitioned(problem, method, options)
    if broken := problem.violations(solution.placement):
        raise CachewrightError(f"{name} broke {', '.join(broken)}. This is a fault in cachewright; please report it.")
    return replace(solution, stats=solution.stats | {"fetches": len(solution.placement - problem.previous)})
