"""The part of a replay's report that networks are bought by."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cachewright.model import units
from cachewright.model.clock import HOUR
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.maps import load_maps
from cachewright.report.parts import Column, Grid, Section
from cachewright.simulation.comparison import Comparison


def peaks_section(comparison: Comparison, mapped: Sequence[str], in_bytes: bool) -> Section:
    """`mapped` are the strategies to draw on the map."""

    def rate(bits: float) -> str:
        return units.scaled(bits, "bit/s") if in_bytes else f"{units.number(bits / 8 * HOUR)}/h"

    loads = comparison.loads
    columns = [
        Column("What", "name"),
        Column("Kind", "kind"),
        Column("Strategy", "strategy"),
        Column("Peak", "peak", rate),
        Column("Peak without fills", "peak_without_fills", rate),
        Column("95th percentile", "p95", rate),
        Column("Capacity", "capacity", lambda bits: units.scaled(bits, "bit/s")),
    ]
    busiest = {
        "over": pl.col("overloaded").any().over("kind", "name"),
        "most": pl.col("peak").max().over("kind", "name"),
    }
    others = loads.filter(pl.col("kind") != "origin").with_columns(**busiest)
    others = others.sort("over", "most", "name", descending=[True, True, False], maintain_order=True)
    hours = [
        Line(name, np.arange(24), 8 * outcome.measures.origin_by_hour, name == "foresight")
        for name, outcome in comparison.outcomes.items()
    ]
    parts: list[object] = [
        Chart.of("Origin traffic through the day", Axis("Hour, UTC", steps=[3, 6]), Axis("Mean rate", rate), hours),
        Grid.of(
            loads.filter(pl.col("kind") == "origin"), [Column("The origin, under", "strategy"), *columns[3:]]
        ).half(),
    ]
    network = comparison.setup.problem.network
    if network is not None and len(network.topology.links):
        maps = {}
        for name in mapped:
            links, caches = (loads.filter(strategy=name, kind=kind) for kind in ("link", "cache"))
            over = np.isin(network.topology.nodes, caches.filter("overloaded")["name"].to_list())
            maps[f"95th percentile under {name}"] = links["p95"].to_numpy(), links["overloaded"].to_numpy(), over
        parts += load_maps(network, maps, rate)
    parts.append(Grid.of(others, columns, flag=pl.col("overloaded")))
    text = (
        "Rates over five minutes, fills included, with a link's busier direction. The 95th percentile sets aside the "
        "busiest twentieth of the five-minute periods. Whatever passes its capacity at its peak comes first, in red."
    )
    return Section("Peaks", text, parts)
