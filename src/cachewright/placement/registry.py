"""The table of placement methods."""

from importlib import import_module

from cachewright.errors import CachewrightError, InputError, quote, suggest
from cachewright.model.problem import Problem
from cachewright.placement.method import Method, Options, Solution

# Name → the module of this package that has a function of that name. A module loads only when it is used.
METHODS = {
    "certified": "certified.search",
    "greedy": "greedy",
    "ilp": "ilp",
    "local": "local",
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"method: there is no method {quote(name)}. {suggest(name, METHODS)}")
    method: Method = getattr(import_module(f"{__package__}.{METHODS[name]}"), name)
    return method


def solve(problem: Problem, name: str, options: Options) -> Solution:
    """Run a method, and never let an infeasible placement out."""
    solution = method_named(name)(problem, options)
    if broken := problem.violations(solution.placement):
        raise CachewrightError(f"{name} broke {', '.join(broken)}. This is a fault in cachewright; please report it.")
    return solution
