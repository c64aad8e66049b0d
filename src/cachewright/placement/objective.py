"""What of Claeys et al.'s program (§4.3) applies to any method: its other objectives, and its Eq. 8."""

from dataclasses import replace

from cachewright.errors import InputError
from cachewright.evaluation.cost import cost_of
from cachewright.model.arrays import ORIGIN
from cachewright.model.placement import Placement, Selection
from cachewright.model.problem import Problem
from cachewright.placement.method import Search, Solution
from cachewright.placement.methods.registry import Method, solve
from cachewright.routing.selection import select_servers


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


def serving_copies(problem: Problem, placement: Placement, selection: Selection | None = None) -> Placement:
    """Eq. 8: only the copies that serve some request. Without a selection, the nearest serves."""
    if selection is None:
        server, item = select_servers(problem, placement)[0], problem.demand.item
    else:
        server, item = selection.server, problem.demand.item[selection.row]
    return Placement.of(server[server != ORIGIN], item[server != ORIGIN])


def solve_for_objective(problem: Problem, method: Method, search: Search, alpha: float | None, basic: bool) -> Solution:
    """Run a method for the objective that `with_objective` poses. The stats then have its value."""
    posed = with_objective(problem, alpha, basic)
    solution = solve(posed, method, search)
    if posed is problem:
        return solution
    # The bound and the prices are then about the other objective, not about the cost that is reported.
    stats = {key: value for key, value in solution.stats.items() if key != "greedy_cost"}
    stats["objective"] = cost_of(posed, solution.placement, solution.selection)
    stats |= {} if solution.lower_bound is None else {"objective_bound": solution.lower_bound}
    return replace(solution, stats=stats, lower_bound=None, prices=None, history=())
