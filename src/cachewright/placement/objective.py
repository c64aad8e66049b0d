"""Claeys et al.'s other objectives (§4.3.3), as changes to the problem that a method is given."""

from dataclasses import replace

from cachewright.errors import InputError
from cachewright.model.problem import Problem


def with_objective(problem: Problem, alpha: float | None, basic: bool) -> Problem:
    """`basic` leaves fills out (Eq. 4). `alpha` weighs the ingress link by α and the links inside by 1 − α (Eq. 3)."""
    if basic and problem.fill_weight:
        problem = replace(problem, fill_weight=0.0)
    if alpha is None:
        return problem
    if problem.network is None:
        raise InputError("alpha weighs the ingress link against the others, so it needs a topology, not costs.")
    costs, link_cost = problem.costs, problem.network.topology.link_cost
    inside = max(1 - alpha, 1e-9)  # Not 0, which would turn "out of reach" into NaN.
    ingress = alpha * (link_cost.mean() if len(link_cost) else 1)
    origin = inside * (costs.origin - problem.network.origin_cost) + ingress
    return replace(problem, costs=replace(costs, serve=inside * costs.serve, origin=origin, fill=origin))
