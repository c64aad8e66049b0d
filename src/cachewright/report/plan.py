"""The report of a plan."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from cachewright.evaluation.dimensioning import path_lengths
from cachewright.evaluation.scores import Evaluation
from cachewright.io.inputs import Inputs
from cachewright.model import units
from cachewright.model.arrays import ratio, totals
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.method import Solution
from cachewright.report import dimensioning, methods, proof
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.inputs import caveats, inputs_section
from cachewright.report.maps import load_maps
from cachewright.report.parts import Column, Figure, Grid, Report, Section, amount, sizes

Show = Callable[[float], str]
_TOP_ITEMS = 10


class Extras(NamedTuple):
    """The tables that only some plans have."""

    prices: pl.DataFrame | None
    sweep: pl.DataFrame | None
    methods: pl.DataFrame | None
    mappings: pl.DataFrame | None
    multicast: pl.DataFrame | None


def plan_report(inputs: Inputs, method: str, solution: Solution, scores: Evaluation, extras: Extras) -> Report:
    prices, sweep, compared, mappings, multicast = extras
    problem, placement, size = inputs.problem, solution.placement, sizes(inputs.traffic.sized)
    sections = [
        *methods.methods_section(compared),
        *_links(problem, scores, inputs.traffic.sized),
        *methods.regions_section(problem, solution, scores.cost),
        *dimensioning.mapping_section(mappings, size),
        *dimensioning.multicast_section(multicast, size),
        *proof.proof_section(solution),
        *proof.sweep_section(sweep, size),
        *proof.prices_section(prices, inputs.traffic.sized, size),
        *_popularity(problem, placement, size),
        *_tables(problem, placement, scores, inputs.traffic.sized),
        inputs_section(inputs),
    ]
    limit = "The saving is against no caches at all, not against caches run by LRU."
    about_method = (
        proof.verdict(problem, solution, scores.cost),
        *methods.remarks(solution, scores),
        dimensioning.mapping_sentence(mappings),
    )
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


def _links(problem: Problem, scores: Evaluation, in_bytes: bool) -> Sequence[Section]:
    if problem.network is None or not len(problem.network.topology.links):
        return []
    links, size = scores.by_link, sizes(in_bytes)
    over_links, over_nodes = dimensioning.over_capacity(problem.network, links, scores.by_cache)
    over_before = (links["utilisation_without_caches"] > 1).fill_null(False).to_numpy()
    before, after = links["load_without_caches"].to_numpy(), links["load"].to_numpy()
    loads = {
        "Before: no caches": (before, over_before, over_nodes & False),
        "After: this plan": (after, over_links, over_nodes),
    }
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
        Column("Capacity needed", "rate" if in_bytes else "", dimensioning.rate),
        Column("Capacity", "capacity", dimensioning.rate),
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


def _tables(problem: Problem, placement: Placement, scores: Evaluation, in_bytes: bool) -> list[Section]:
    size = sizes(in_bytes)
    caches = [
        Column("Cache", "node"),
        Column("Capacity", "capacity", size),
        Column("Used", "used", size),
        Column("Advertised", "advertised", size),
        Column("Items", "items", units.number),
        Column("To load", "fill_traffic", size),
        Column("Requests served", "requests_served", amount),
        Column("Traffic served", "traffic_served", size),
        Column("Mean rate sent", "rate" if in_bytes else "", dimensioning.rate),
        Column("Egress", "egress", dimensioning.rate),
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
    lengths = {
        "With this plan": path_lengths(problem, placement),
        "Without caches": path_lengths(problem, Placement.of()),
    }
    return [
        *(
            [Section("How far requests travel", parts=[dimensioning.lengths_chart(lengths)])]
            if len(problem.demand)
            else []
        ),
        Section("Caches", parts=[Grid.of(by_traffic, caches, flag=pl.col("rate") > pl.col("egress"))]),
        Section("Tenants", parts=[Grid.of(tenants, [*space, *outcome])]),
        Section("Sites", parts=[Grid.of(by_cost, [Column("Site", "site"), *outcome])]),
    ]
