"""The report of a plan."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from cachewright.evaluation.scores import Evaluation
from cachewright.io.inputs import Inputs
from cachewright.model import units
from cachewright.model.arrays import ratio, totals
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.method import Solution
from cachewright.report import methods, proof
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.inputs import caveats, inputs_section
from cachewright.report.maps import load_maps
from cachewright.report.parts import Column, Figure, Grid, Report, Section, amount, sizes

Show = Callable[[float], str]
_TOP_ITEMS = 10


def plan_report(
    inputs: Inputs,
    method: str,
    solution: Solution,
    scores: Evaluation,
    prices: pl.DataFrame | None,
    sweep: pl.DataFrame | None,
    compared: pl.DataFrame | None,
) -> Report:
    problem, placement, size = inputs.problem, solution.placement, sizes(inputs.traffic.sized)
    sections = [
        *methods.methods_section(compared),
        *_links(problem, scores, size),
        *methods.regions_section(problem, solution, scores.cost),
        *proof.proof_section(solution),
        *proof.sweep_section(sweep, size),
        *proof.prices_section(prices, inputs.traffic.sized, size),
        *_popularity(problem, placement, size),
        *_tables(problem, scores, size),
        inputs_section(inputs),
    ]
    limit = "The saving is against no caches at all, not against caches run by LRU."
    about_method = proof.verdict(problem, solution, scores.cost), *methods.remarks(solution, scores)
    return Report(
        f"Plan by {method}",
        _headline(scores, inputs.traffic.sized),
        [text for text in (*about_method, limit, *caveats(inputs)) if text],
        _figures(inputs, placement, scores, size),
        sections,
        [
            *([] if compared is None else [methods.methods_grid(compared, brief=True)]),
            *([] if sweep is None else [proof.sweep_grid(sweep, size)]),
        ],
    )


def _headline(scores: Evaluation, sized: bool) -> str:
    if not scores.cost_without_caches:
        return "For the demand given, there is no traffic cost to save."
    saving = 1 - scores.cost / scores.cost_without_caches
    change = (
        f"cuts traffic cost by {units.percent(saving)}" if saving >= 0 else f"raises cost by {units.percent(-saving)}"
    )
    return (
        f"For the demand given, this plan {change}, and serves {units.percent(scores.byte_hit_ratio)} of the "
        f"{'bytes' if sized else 'requests'} from inside the network."
    )


def _figures(inputs: Inputs, placement: Placement, scores: Evaluation, size: Show) -> list[Figure]:
    problem, total = inputs.problem, scores.summary()
    demand = problem.demand
    uncached_distance = float(ratio(demand.requests @ problem.costs.origin[demand.site], demand.requests.sum()))
    removed = len(problem.previous - placement) + len(inputs.forgotten)
    fills = f"; {amount(scores.fill_cost)} of it is fills" if scores.fill_cost else ""
    used = size(problem.space_by_node(placement).sum())
    return [
        Figure(
            "Cost (size × distance)", amount(scores.cost), f"{amount(scores.cost_without_caches)} without caches{fills}"
        ),
        Figure("Hit ratio", units.percent(scores.hit_ratio), f"of {amount(demand.requests.sum())} whole-item requests"),
        Figure("Byte hit ratio", units.percent(scores.byte_hit_ratio), f"of {size(total['traffic'] or 0)}"),
        Figure("Origin traffic", size(scores.origin_traffic), "fills aside"),
        Figure(
            "Mean distance", units.number(scores.mean_distance), f"{units.number(uncached_distance)} without caches"
        ),
        Figure("Copies", f"{len(placement):,}", f"in {used} of {size(problem.capacity.sum())}"),
        Figure("To add", f"{len(placement - problem.previous):,}", f"copies, {size(scores.fill_traffic)} to load"),
        Figure("To remove", f"{removed:,}", "copies"),
    ]


def _links(problem: Problem, scores: Evaluation, size: Show) -> Sequence[Section]:
    if problem.network is None or not len(problem.network.topology.links):
        return []
    links = scores.by_link
    loads = {
        title: (links["load" + suffix].to_numpy(), (links["utilisation" + suffix] > 1).fill_null(False).to_numpy())
        for title, suffix in (("Before: no caches", "_without_caches"), ("After: this plan", ""))
    }
    before, after = (load for load, _ in loads.values())
    text = (
        f"The worst link carries {size(after.max())}, against {size(before.max())} without caches; the mean link "
        f"{size(after.mean())}, against {size(before.mean())}. A load is both directions together, fills aside."
    )
    if links["utilisation"].count():
        text += " Utilisation is the busier direction's mean over the whole period, so peaks are higher."
    columns = [
        Column("From", "source"),
        Column("To", "target"),
        Column("Load before", "load_without_caches", size),
        Column("Load after", "load", size),
        Column("Capacity", "capacity", lambda rate: units.scaled(rate, "bit/s")),
        Column("Utilisation before", "utilisation_without_caches", units.percent),
        Column("Utilisation after", "utilisation", units.percent),
    ]
    busiest = links.sort("utilisation", "load", descending=True, nulls_last=True, maintain_order=True)
    over = links["utilisation"].gt(1).sum()
    if not over:
        busiest = links.sort("load", descending=True, maintain_order=True)
    grid = Grid.of(busiest, columns, flag=pl.col("utilisation") > 1, most=max(10, int(over)))
    return [Section("Link loads", text, [*load_maps(problem.network, loads, size), grid])]


def _popularity(problem: Problem, placement: Placement, size: Show) -> Sequence[Section]:
    catalogue, demand = problem.catalogue, problem.demand
    requests = totals(demand.item, demand.requests, len(catalogue))
    order = np.argsort(-requests, kind="stable")[: np.count_nonzero(requests)]
    if not len(order):
        return []
    copies = np.bincount(placement.item, minlength=len(catalogue))
    volume = requests * catalogue.size
    by_rank = Chart.of(
        "Requests by rank",
        Axis("Rank of the item", log=True),
        Axis("Requests", log=True),
        [Line("Requests", np.arange(1, len(order) + 1), requests[order])],
    )
    space = np.concatenate([[0], ratio(np.cumsum(catalogue.size[order]), catalogue.size.sum())])
    served = np.concatenate([[0], ratio(np.cumsum(volume[order]), volume.sum())])

    def whole_percent(share: float) -> str:
        return units.percent(share, 0)

    concentration = Chart.of(
        "Traffic from the most requested items",
        Axis("Share of the catalogue's size", whole_percent),
        Axis("Share of the traffic", whole_percent),
        [Line("Traffic", space, served)],
    )
    top = np.argsort(-volume, kind="stable")[: min(_TOP_ITEMS, len(order))]
    table = pl.DataFrame(
        {
            "item": [catalogue.items[item] for item in top],
            "size": catalogue.size[top],
            "requests": requests[top],
            "share": ratio(volume[top], volume.sum()),
            "copies": [f"{copies[item]}" if catalogue.pinnable[item] else "may not be pinned" for item in top],
        }
    )
    columns = [
        Column("Item", "item"),
        Column("Size", "size", size),
        Column("Requests", "requests", amount),
        Column("Share of traffic", "share", units.percent),
        Column("Copies", "copies", str),
    ]
    text = (
        f"{np.count_nonzero(copies):,} of {units.count(len(catalogue), 'item')} have a copy. "
        "A request is one whole item's worth of traffic, so ranges and segments count for what they moved."
    )
    return [Section("Popularity", text, [by_rank, concentration, Grid.of(table, columns, most=_TOP_ITEMS)])]


def _tables(problem: Problem, scores: Evaluation, size: Show) -> list[Section]:
    caches = [
        Column("Cache", "node"),
        Column("Capacity", "capacity", size),
        Column("Used", "used", size),
        Column("Items", "items", units.number),
        Column("To load", "fill_traffic", size),
        Column("Requests served", "requests_served", amount),
        Column("Traffic served", "traffic_served", size),
    ]
    outcome = [
        Column("Traffic", "traffic", size),
        Column("Hit ratio", "hit_ratio", units.percent),
        Column("Byte hit ratio", "byte_hit_ratio", units.percent),
        Column("Mean distance", "mean_distance", units.number),
        Column("Origin traffic", "origin_traffic", size),
        Column("Worst link", "worst_link_load", size),
        Column("Cost", "cost", amount),
        Column("Without caches", "cost_without_caches", amount),
    ]
    tenants = scores.by_tenant.with_columns(pl.col("tenant").replace("", "(no tenant)"))
    space = [Column("Tenant", "tenant"), Column("Lease", "lease", size), Column("Used", "used", size)]
    by_traffic = scores.by_cache.sort("traffic_served", descending=True, maintain_order=True)
    by_cost = scores.by_site.sort("cost", descending=True, maintain_order=True)
    return [
        Section("Caches", parts=[Grid.of(by_traffic, caches)]),
        Section("Tenants", parts=[Grid.of(tenants, [*space, *outcome])]),
        Section("Sites", parts=[Grid.of(by_cost, [Column("Site", "site"), *outcome])]),
    ]
