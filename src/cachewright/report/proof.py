"""The parts of a plan's report that say how good it is, and what more space would be worth."""

import numpy as np
import polars as pl

from cachewright.model import units
from cachewright.model.problem import Problem
from cachewright.placement.method import Solution, gap_of
from cachewright.report.bandwidth import LIMIT_COLUMNS
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.parts import Column, Grid, Section, Show, whole_percent

_LUMPY = 0.05  # An item of this share of its cache makes the prices' bound noticeably loose.


def verdict(problem: Problem, solution: Solution, cost: float) -> str:
    """How near the optimum the plan is proven to be, and why the search ended there."""
    gap = gap_of(cost, solution.lower_bound)
    if solution.lower_bound is None:  # Then there is no gap whose stalling needs explaining.
        return "" if solution.stopped == "stalled" else _why_stopped(problem, solution)
    if gap is None:
        proven = "No bound above 0 was proven."
    elif gap < 1e-8:
        proven = "It is proven optimal."
    else:
        rounded_up = units.percent(np.ceil(gap * 1e4) / 1e4, 2)
        proven = f"It is proven to cost at most {rounded_up} more than the best possible plan."
    return f"{proven} That holds for the demand given, not for the future. {_why_stopped(problem, solution)}".strip()


def _why_stopped(problem: Problem, solution: Solution) -> str:
    if solution.stopped == "time_limit":
        return "The search stopped at its time limit."
    if solution.stopped == "interrupted":
        return "The search was interrupted; this is the best plan that it had."
    if solution.stopped != "stalled":
        return ""
    placement, catalogue = solution.placement, problem.catalogue
    asked = catalogue.size[np.diff(problem.demand.start) > 0]
    limit = np.minimum(problem.capacity[placement.node], problem.leases[catalogue.tenant[placement.item]])
    limit = np.minimum(limit, problem.fill_budget or np.inf)
    share = max(((asked[asked <= room].max(initial=0) / room) for room in np.unique(limit[limit > 0])), default=0.0)
    cause = (
        f"Whole items are large against the space for them (up to {units.percent(share, 0)} of it), and the bound "
        "allows fractions of items, so the plan may well be nearer the optimum than it shows."
        if share >= _LUMPY
        else "What is left is the difference between whole copies and the fractions that the bound allows."
    )
    return f"The search stopped because the gap no longer shrank. {cause} On a small problem, --method ilp closes it."


def proof_section(solution: Solution, size: Show, show: Show) -> list[Section]:
    if solution.lower_bound is None or not solution.history:
        return []
    _, seconds, cost, bound = np.array(solution.history).T
    time = Axis("Seconds", from_zero=False)
    cost = np.where(np.isfinite(cost), cost, np.nan)  # Until a plan fits the links.
    both = [
        Line("Cost of the best plan", seconds, cost),
        Line("Lower bound", seconds, np.where(bound > 0, bound, np.nan)),
    ]
    gap = [Line("Gap", seconds, cost / np.where(bound > 0, bound, np.nan) - 1)]
    charts = [
        Chart.of("Cost and bound", time, Axis("Size × distance", size, from_zero=False, exact=show), both),
        Chart.of("Proven gap", time, Axis("Cost ÷ bound − 1", lambda share: f"{100 * share:.3g}%"), gap),
    ]
    text = f"No placement within these limits costs less than {show(solution.lower_bound)} for the demand given."
    if greedy := solution.stats.get("greedy_cost"):
        text += f" Greedy's plan costs {show(greedy)}; this one is {units.percent(1 - cost[-1] / greedy)} cheaper."
    return [Section("How near the optimum", text, charts)]


def space_step(prices: pl.DataFrame) -> float:
    """A step that means something at this scale: the power of ten near a hundredth of a typical limit."""
    limits = prices.filter(~pl.col("kind").is_in(["link", "egress"]))["limit"].to_numpy()
    return float(10.0 ** max(0, np.round(np.log10(np.median(limits) / 100))))


def prices_section(prices: pl.DataFrame | None, in_bytes: bool, size: Show, cost: Show) -> list[Section]:
    if prices is None or not len(prices := prices.filter(~pl.col("kind").is_in(["link", "egress"]))):
        return []
    step = space_step(prices)
    table = prices.with_columns(saves=pl.col("price") * step).sort("price", descending=True, maintain_order=True)
    columns = [
        Column("Limit", "kind"),
        Column("Of", "name"),
        Column("Now", "limit", size),
        Column(f"Cost saved per {'byte' if in_bytes else 'unit'} more", "price", cost),
        *([Column(f"Cost saved by {size(step)} more", "saves", cost)] if step > 1 else []),
    ]
    text = (
        "What a little more space would save, highest first. These are the prices behind the bound: estimates at the "
        "margin, which hold less well for large steps or large items. At a price of 0, another limit binds first."
    )
    return [Section("What more space is worth", text, [Grid.of(table, columns)])]


def sweep_grid(sweep: pl.DataFrame, size: Show, cost: Show) -> Grid:
    columns = [
        Column("Per cache", "capacity_per_cache", size),
        Column("In all", "total_capacity", size),
        Column("Cost", "cost", cost),
        Column("Lower bound", "lower_bound", cost),
        Column("Hit ratio", "hit_ratio", units.percent),
        Column("Byte hit ratio", "byte_hit_ratio", units.percent),
        Column("Origin traffic", "origin_traffic", size),
        *LIMIT_COLUMNS,
    ]
    return Grid.of(sweep, columns)


def sweep_section(sweep: pl.DataFrame | None, size: Show, cost: Show) -> list[Section]:
    if sweep is None:
        return []
    space, total = Axis("Capacity of all caches", size), sweep["total_capacity"]
    costs = [Line("Cost", total, sweep["cost"])]
    costs += [Line("Lower bound", total, sweep["lower_bound"], dashed=True)] if sweep["lower_bound"].count() else []
    hits = [Line("Requests", total, sweep["hit_ratio"]), Line("Bytes", total, sweep["byte_hit_ratio"], dashed=True)]
    parts = [
        Chart.of("Cost by capacity", space, Axis("Size × distance", size, exact=cost), costs),
        Chart.of("Hit ratio by capacity", space, Axis("Hit ratio", whole_percent), hits),
        sweep_grid(sweep, size, cost),
    ]
    return [
        Section("Sizing the disks", "The same demand, planned afresh at each capacity. Leases stay as they are.", parts)
    ]
