"""The report of a choice of sites."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from cachewright.model import units
from cachewright.report.bandwidth import LIMIT_COLUMNS, limit_figures, limits_section, overload_headline
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.dimensioning import lengths_chart, over_capacity
from cachewright.report.inputs import caveats, distances, inputs_section
from cachewright.report.maps import load_maps
from cachewright.report.next_steps import after_overload
from cachewright.report.parts import Column, Entry, Figure, Grid, Report, Section, rate, sizes
from cachewright.scenario.inputs import Inputs
from cachewright.siting.loads import SiteLoads

_NEXT = Entry("Replay", "Give sites.csv to plan or replay, as --sites, for the misses and the peaks.")


def site_report(inputs: Inputs, loads: SiteLoads, summary: Mapping[str, Any], excess_bound: float) -> Report:
    size, roles = sizes(inputs.traffic.sized), loads.roles
    mean, worst = map(distances(inputs), (loads.mean_distance, loads.max_distance))
    server = "nearest" if loads.use is None else "one that serves"
    headline = (
        f"With {units.count(len(roles.edges), 'edge cache')} and {units.count(len(roles.origins), 'origin')} at these "
        f"nodes, the {server} is {mean} away on average, and at most {worst}."
    )
    if loads.use is not None and not loads.use.fits:
        headline = overload_headline(loads.use, excess_bound, "choice of sites")
    site_columns = [
        Column("Node", "node"),
        Column("Role", "role"),
        Column("Nodes served", "clients", units.number),
        Column("Share of demand", "share", units.percent),
        Column("Mean distance", "mean_distance", units.number),
        Column("Mean rate", "rate", rate),
        Column("Egress", "egress", rate),
    ]
    link_columns = [
        Column("From", "source"),
        Column("To", "target"),
        Column("Load", "load", size),
        Column("Mean rate", "rate", rate),
        Column("Capacity", "capacity", rate),
    ]
    sites, links = Grid.of(loads.by_site, site_columns, pl.col("rate") > pl.col("egress")), loads.by_link
    over_links, over_nodes = over_capacity(loads.network, links, loads.by_site, loads.use)
    drawn = load_maps(loads.network, {"Sites and link loads": (links["load"].to_numpy(), over_links, over_nodes)}, size)
    busiest = links.sort(pl.Series(over_links), "load", descending=True, maintain_order=True)
    about = "As if each site held all that is asked of it."
    changes = _changes(summary)
    sections = [
        Section("Sites", about, [*drawn, lengths_chart({"Demand": loads.path_lengths}), sites]),
        *([Section("Against today's sites", parts=changes)] if summary["changes"] else []),
        *limits_section(loads.use),
        *_sweep(summary),
        Section(
            "Links",
            parts=[Grid.of(busiest, link_columns, pl.col("rate") > pl.col("capacity"), max(10, over_links.sum()))],
            folded=not over_links.any(),
        ),
        inputs_section(inputs),
    ]
    figures = [
        Figure("Mean distance", mean, _today(summary)),
        Figure("Maximum distance", worst),
        *limit_figures(loads.use),
    ]
    notes = [text for text in (_proof(summary), *caveats(inputs)) if text]
    in_terminal = [sites, *changes, *(part for section in _sweep(summary) for part in section.parts[1:])]
    steps = [*after_overload(loads.use), _NEXT]
    return Report(f"Sites by {summary['method']}", headline, notes, figures, sections, in_terminal, next_steps=steps)


def _proof(summary: Mapping[str, Any]) -> str:
    what, gap = "maximum" if summary["method"] == "k-center" else "mean", summary["gap"]
    ended = {"time_limit": " The search stopped at its time limit.", "interrupted": " The search was interrupted."}
    if gap is None:
        return ended.get(summary["stopped"], "").strip()
    near = "the least possible" if gap < 1e-8 else f"within {units.percent(np.ceil(gap * 1e4) / 1e4, 2)} of the least"
    return f"The {what} distance is proven {near}.{ended.get(summary['stopped'], '')}"


def _today(summary: Mapping[str, Any]) -> str:
    if summary["changes"] == []:
        return "today's sites need no change"
    return "" if (today := summary["mean_distance_today"]) is None else f"{units.number(today)} with today's sites"


def _changes(summary: Mapping[str, Any]) -> list[Grid]:
    columns = [Column("Action", "action"), Column("Node", "node"), Column("Role", "role")]
    return [Grid.of(pl.DataFrame(summary["changes"]), columns)] if summary["changes"] else []


def _sweep(summary: Mapping[str, Any]) -> list[Section]:
    if summary["sweep"] is None:
        return []
    table = pl.DataFrame(summary["sweep"]).with_columns(buys=-pl.col("mean_distance").diff() / pl.col("caches").diff())
    lines = [
        Line(name, table["caches"], table[key])
        for name, key in (("Mean", "mean_distance"), ("Maximum", "max_distance"))
    ]
    columns = [
        Column("Edge caches", "caches", units.number),
        Column("Mean distance", "mean_distance", units.number),
        Column("Maximum", "max_distance", units.number),
        Column("Saved by each further one", "buys", units.number),
        *LIMIT_COLUMNS,
    ]
    chart = Chart.of(
        "Distance by the number of caches", Axis("Edge caches", steps=(1, 2, 5, 10, 20, 50)), Axis("Distance"), lines
    )
    return [Section("What each further site buys", parts=[chart, Grid.of(table, columns).half()])]
