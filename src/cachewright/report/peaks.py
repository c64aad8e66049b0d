"""The part of a replay's report that networks are bought by."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cachewright.model import units
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.maps import load_maps
from cachewright.report.parts import Column, Grid, Section, rates
from cachewright.simulation.comparison import Comparison
from cachewright.simulation.strategies.registry import STRATEGIES


def limit_notes(comparison: Comparison) -> list[str]:
    if (limit := comparison.setup.problem.max_utilisation) is None:
        return []
    table, said = comparison.strategies, []
    if len(held := table.filter("limit_held")):
        said.append(f"held under {', '.join(held['strategy'])}")
    if len(broken := table.filter(~pl.col("limit_held")).select("strategy", "worst_utilisation")):
        listed = ", ".join(f"{name} ({units.percent(worst)})" for name, worst in broken.rows())
        said.append(f"was passed under {listed}")
    return [f"At the 95th percentile, the limit of {units.percent(limit, 0)} of capacity {', and '.join(said)}."]


def peaks_section(comparison: Comparison, mapped: Sequence[str], in_bytes: bool) -> Section:
    """`mapped` are the strategies to draw on the map."""
    rate, loads, limit = rates(in_bytes), comparison.loads, comparison.setup.problem.max_utilisation
    red = pl.col("overloaded")
    if limit is not None:
        loads = loads.with_columns(utilisation=pl.col("p95") / pl.col("capacity"))
        red = red | (pl.col("utilisation") > limit)
    columns = [
        Column("What", "name"),
        Column("Kind", "kind"),
        Column("Strategy", "strategy"),
        Column("Peak", "peak", rate),
        Column("Peak without fills", "peak_without_fills", rate),
        Column("95th percentile", "p95", rate),
        Column("Capacity", "capacity", rates(in_bytes=True)),
        Column("95th percentile ÷ capacity", "utilisation", units.percent),
    ]
    busiest = {
        "over": red.any().over("kind", "name"),
        "most": pl.col("peak").max().over("kind", "name"),
    }
    others = loads.filter(pl.col("kind") != "origin").with_columns(**busiest)
    others = others.sort("over", "most", "name", descending=[True, True, False], maintain_order=True)
    hours = [
        Line(name, np.arange(24), 8 * outcome.measures.origin_by_hour, STRATEGIES[name].knows_future)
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
    parts.append(Grid.of(others, columns, flag=red))
    text = (
        "Rates over five minutes, fills included, with a link's busier direction. The 95th percentile sets aside the "
        "busiest twentieth of the five-minute periods. Whatever passes its capacity at its peak comes first, in red."
    )
    if limit is not None:
        text += f" So does whatever passes the limit of {units.percent(limit, 0)} at its 95th percentile."
    return Section("Peaks", text, parts)
