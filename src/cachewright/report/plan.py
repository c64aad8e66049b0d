"""The report of a plan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from cachewright.evaluation.dimensioning import path_lengths
from cachewright.evaluation.scores import Evaluation
from cachewright.model import units
from cachewright.model.arrays import ratio, totals
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.method import Solution
from cachewright.placement.methods.registry import Method
from cachewright.report import bandwidth, dimensioning, methods, proof
from cachewright.report.charts import Axis, Chart, Line, thinned
from cachewright.report.failures import failures_section
from cachewright.report.inputs import caveats, costs, distances, inputs_section
from cachewright.report.maps import load_maps
from cachewright.report.next_steps import after_overload, after_plan
from cachewright.report.parts import (
    Column,
    Entry,
    Figure,
    Grid,
    Report,
    Section,
    Show,
    amount,
    folded,
    rate,
    sizes,
    whole_percent,
)
from cachewright.routing.selection import serve
from cachewright.scenario.inputs import Inputs

_TOP_ITEMS = 10
_REPLAY_FIRST = Entry("Replay", "Before you deploy it, run cachewright replay on logs to compare with today's caches.")


class Extras(NamedTuple):
    """The tables that only some plans have."""

    prices: pl.DataFrame | None
    sweep: pl.DataFrame | None
    methods: pl.DataFrame | None
    mappings: pl.DataFrame | None
    multicast: pl.DataFrame | None
    failures: pl.DataFrame | None


def plan_report(inputs: Inputs, method: str, solution: Solution, scores: Evaluation, extras: Extras) -> Report:
    prices, sweep, compared, mappings, multicast, failures = extras
    problem, placement, size = inputs.problem, solution.placement, sizes(inputs.traffic.sized)
    use, fixed_placement = scores._bandwidth_use, not Method(method).fits_links or solution.regions is not None
    cost = costs(inputs)
    leading = [
        *methods.methods_section(compared, cost),
        *bandwidth.limits_section(use),
        *bandwidth.upgrades_section(prices, fixed_placement, cost),
        *_links(problem, scores, inputs.traffic.sized),
        *proof.sweep_section(sweep, size, cost),
    ]
    detail = [
        *failures_section(problem, failures, size, cost),
        *methods.regions_section(problem, solution, scores, cost),
        *dimensioning.mapping_section(mappings, size, cost),
        *dimensioning.multicast_section(multicast, size),
        *proof.proof_section(solution, size, cost),
        *proof.prices_section(prices, inputs.traffic.sized, size, cost),
        *_popularity(problem, placement, size),
        *_tables(problem, scores, inputs.traffic.sized, cost),
    ]
    limit = "The saving is against no caches at all, not against caches run by LRU."
    about_method = (
        proof.verdict(problem, solution, scores.cost),
        *methods.remarks(solution, scores, cost),
        dimensioning.mapping_sentence(mappings),
    )
    return Report(
        f"Plan by {method}",
        _headline(scores, inputs.traffic.sized)
        if use is None or use.fits
        else bandwidth.overload_headline(use, solution.excess_bound),
        [text for text in (*about_method, limit, *caveats(inputs)) if text],
        [*bandwidth.limit_figures(use), *_figures(inputs, placement, scores, size)],
        [*leading, *folded(detail), inputs_section(inputs)],
        [
            *([] if compared is None else [methods.methods_grid(compared, cost, brief=True)]),
            *([] if sweep is None else [proof.sweep_grid(sweep, size, cost)]),
        ],
        next_steps=[*after_overload(use), *after_plan(prices, size, cost), _REPLAY_FIRST],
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
    problem, demand = inputs.problem, inputs.problem.demand
    uncached_distance = float(ratio(demand.requests @ problem.costs.origin[demand.site], demand.requests.sum()))
    removed = len(problem.previous - placement) + len(inputs.forgotten)
    cost, distance = costs(inputs), distances(inputs)
    fills = f"; {cost(scores.fill_cost)} of it is fills" if scores.fill_cost else ""
    used = size(problem.space_by_node(placement).sum())
    return [
        *_traffic_figures(problem, scores, size),
        Figure(
            "Cost (size × distance)", cost(scores.cost), f"{cost(scores.cost_without_caches)} without caches{fills}"
        ),
        Figure("Hit ratio", units.percent(scores.hit_ratio), f"of {amount(demand.requests.sum())} whole-item requests"),
        Figure("Mean distance", distance(scores.mean_distance), f"{distance(uncached_distance)} without caches"),
        Figure("Copies", f"{len(placement):,}", f"in {used} of {size(problem.capacity.sum())}"),
        Figure(
            "To add",
            f"{len(placement - problem.previous):,}",
            f"copies, {size(scores.fill_traffic)} to load; {removed:,} to remove",
        ),
    ]


def _traffic_figures(problem: Problem, scores: Evaluation, size: Show) -> list[Figure]:
    """Over the whole period, fills aside."""
    pairs = {"Transit, from the origin": (scores.origin_traffic, scores.summary()["traffic"] or 0)}
    if problem.network is not None and len(scores.by_link):
        after, before = scores.by_link["load"].to_numpy(), scores.by_link["load_without_caches"].to_numpy()
        pairs |= {"Backbone traffic": (after.sum(), before.sum()), "Busiest link": (after.max(), before.max())}
    return [Figure(title, size(now), f"{size(uncached)} without caches") for title, (now, uncached) in pairs.items()]


def _links(problem: Problem, scores: Evaluation, in_bytes: bool) -> Sequence[Section]:
    if problem.network is None or not len(problem.network.topology.links):
        return []
    links, size = scores.by_link, sizes(in_bytes)
    use = scores._bandwidth_use
    utilisation = links["utilisation_without_caches"]
    over_links, over_nodes = dimensioning.over_capacity(problem.network, links, scores.by_cache, use)
    too_full = utilisation > 1 if use is None else utilisation * problem.peak_factor > use.bandwidth.max_utilisation
    over_before = too_full.fill_null(False).to_numpy()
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
        Column("Mean rate", "rate" if in_bytes else "", rate),
        Column("Capacity", "capacity", rate),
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
    ranks, shown = thinned(len(order), log=True), thinned(len(order), log=False)
    by_rank = Chart.of(
        "Requests by rank",
        Axis("Rank of the item", log=True),
        Axis("Requests", log=True),
        [Line("Requests", ranks + 1, requests[order[ranks]])],
    )
    space = np.concatenate([[0], ratio(np.cumsum(catalogue.size[order])[shown], catalogue.size.sum())])
    served = np.concatenate([[0], ratio(np.cumsum(volume[order])[shown], volume.sum())])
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


def _tables(problem: Problem, scores: Evaluation, in_bytes: bool, cost: Show) -> list[Section]:
    size = sizes(in_bytes)
    advertises = (scores.by_cache["advertised"] != scores.by_cache["used"]).any()  # Only under some mappings.
    caches = [
        Column("Cache", "node"),
        Column("Capacity", "capacity", size),
        Column("Used", "used", size),
        Column("Offered to clients", "advertised" if advertises else "", size),
        Column("Items", "items", units.number),
        Column("To load", "fill_traffic", size),
        Column("Requests served", "requests_served", amount),
        Column("Traffic served", "traffic_served", size),
        Column("Mean rate sent", "rate" if in_bytes else "", rate),
        Column("Egress", "egress", rate),
    ]
    outcome = [
        Column("Traffic", "traffic", size),
        Column("Hit ratio", "hit_ratio", units.percent),
        Column("Byte hit ratio", "byte_hit_ratio", units.percent),
        Column("Mean distance", "mean_distance", units.number),
        Column("Origin traffic", "origin_traffic", size),
        Column("Worst link", "worst_link_load", size),
        Column("Cost", "cost", cost),
        Column("Without caches", "cost_without_caches", cost),
    ]
    tenants = scores.by_tenant.with_columns(pl.col("tenant").replace("", "(no tenant)"))
    space = [Column("Tenant", "tenant"), Column("Lease", "lease", size), Column("Used", "used", size)]
    by_traffic = scores.by_cache.sort("traffic_served", descending=True, maintain_order=True)
    by_cost = scores.by_site.sort("cost", descending=True, maintain_order=True)
    lengths = {
        "With this plan": path_lengths(scores._served),
        "Without caches": path_lengths(serve(scores._served.problem, Placement.of())),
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
