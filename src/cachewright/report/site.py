"""The report of a choice of sites."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from cachewright.io.inputs import Inputs
from cachewright.model import units
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.dimensioning import lengths_chart, over_capacity, rate
from cachewright.report.inputs import caveats, inputs_section
from cachewright.report.maps import load_maps
from cachewright.report.parts import Column, Figure, Grid, Report, Section, sizes
from cachewright.siting.survey import Survey


def site_report(inputs: Inputs, survey: Survey, summary: Mapping[str, Any]) -> Report:
    size, roles = sizes(inputs.traffic.sized), survey.roles
    mean, worst = units.number(survey.mean_distance), units.number(survey.max_distance)
    headline = (
        f"With {units.count(len(roles.edges), 'edge cache')} and {units.count(len(roles.origins), 'origin')} at these "
        f"nodes, the nearest is {mean} away on average, and at most {worst}."
    )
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
        Column("Capacity needed", "rate", rate),
        Column("Capacity", "capacity", rate),
    ]
    sites, links = Grid.of(survey.by_site, site_columns, pl.col("rate") > pl.col("egress")), survey.by_link
    over_links, over_nodes = over_capacity(survey.network, links, survey.by_site)
    drawn = load_maps(
        survey.network, {"Sites and link loads": (links["load"].to_numpy(), over_links, over_nodes)}, size
    )
    busiest = links.sort(pl.Series(over_links), "load", descending=True, maintain_order=True)
    about = (
        "As if each site held all that is asked of it. Give sites.csv to plan or replay for the misses and the peaks."
    )
    changes = _changes(summary)
    sections = [
        Section("Sites", about, [*drawn, lengths_chart({"Demand": survey.path_lengths}), sites]),
        *([Section("Against today's sites", parts=changes)] if summary["changes"] else []),
        *_sweep(summary),
        Section(
            "Links",
            parts=[Grid.of(busiest, link_columns, pl.col("rate") > pl.col("capacity"), max(10, over_links.sum()))],
        ),
        inputs_section(inputs),
    ]
    figures = [Figure("Mean distance", mean, _today(summary)), Figure("Maximum distance", worst)]
    notes = [text for text in (_proof(summary), *caveats(inputs)) if text]
    in_terminal = [sites, *changes, *(part for section in _sweep(summary) for part in section.parts[1:])]
    return Report(f"Sites by {summary['method']}", headline, notes, figures, sections, in_terminal)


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
    ]
    chart = Chart.of(
        "Distance by the number of caches", Axis("Edge caches", steps=(1, 2, 5, 10, 20, 50)), Axis("Distance"), lines
    )
    return [Section("What each further site buys", parts=[chart, Grid.of(table, columns).half()])]
