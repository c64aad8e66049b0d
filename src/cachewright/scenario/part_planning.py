"""`plan` on a cluster whose workers keep the demand."""

from collections.abc import Callable
from dataclasses import replace

from cachewright.model.notices import Notices
from cachewright.model.problem import Problem
from cachewright.placement.method import Progress
from cachewright.placement.methods.certified.part_search import PartSearch
from cachewright.placement.methods.registry import checked
from cachewright.placement.part_evaluation import PartEvaluation
from cachewright.scenario.demand_parts import UnseenTableError, large_table, read_in_parts
from cachewright.scenario.methods import method_names, review_method_keys, search_of
from cachewright.scenario.plan_run import Planned
from cachewright.scenario.prices import starting_prices
from cachewright.settings.model import Settings
from cachewright.workers.interrupts import finish_on_interrupt
from cachewright.workers.pool import open_workers


def plan_in_parts(
    settings: Settings, read_whole: Callable[[], Problem], on_progress: Callable[[Progress], None], why_not: Notices
) -> Planned | None:
    """Plan, or return None if the demand is to be read here. For a large table, `why_not` then has the reason."""
    if (table := large_table(settings.demand)) is None:
        return None
    if keys := _needing_all_rows(settings):
        why_not.note(f"This machine holds all of {table.name}, and not the workers, because of {', '.join(keys)}.")
        return None
    with open_workers(settings.scheduler) as workers:
        try:
            inputs, parts = read_in_parts(table, settings, workers)
        except UnseenTableError:
            why_not.warn(f"This machine holds all of {table.name}, since a worker doesn't have it at {table.path}.")
            return None
        problem = inputs.problem
        review_method_keys(settings, inputs.notices)
        prices = starting_prices(settings.prices, settings.previous, problem, inputs.notices)
        with finish_on_interrupt() as interrupted:
            search = replace(
                search_of(settings), workers=workers, on_progress=on_progress, interrupted=interrupted.is_set
            )
            solution = checked(problem, "certified", PartSearch(problem, parts, search).run(prices))
        scores = PartEvaluation(problem, parts, solution.placement, workers, settings.failures, read_whole)
    return Planned(inputs, "certified", solution, scores)


def _needing_all_rows(settings: Settings) -> list[str]:
    optional = ("regions", "max_utilisation", "alpha", "resolvers", "catchment", "forecast")
    in_use = {
        "method": method_names(settings) != ["certified"],
        "objective": settings.objective != "cost",
        "mapping": settings.mapping != "anycast",
        "sweep": bool(settings.sweep),
        "selection": settings.selection,
    } | {key: getattr(settings, key) is not None for key in optional}
    return [key for key, used in in_use.items() if used]
