"""The parts of a report that size the network: path lengths, request mapping and multicast."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from cachewright.evaluation.bandwidth import BandwidthUse
from cachewright.model import units
from cachewright.model.arrays import Bools
from cachewright.model.network import Network
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.parts import Column, Grid, Section, Show, amount, whole_percent

MODELLED = "Multicast is modelled: it needs a network that forwards by source routes, as fCDN's does."


def over_capacity(
    network: Network, links: pl.DataFrame, servers: pl.DataFrame, use: BandwidthUse | None
) -> tuple[Bools, Bools]:
    """Tell by link and by node what is over its capacity, or under max_utilisation over its limit."""
    if use is not None:
        return use.over_links_and_nodes()
    over = servers.filter(pl.col("rate") > pl.col("egress"))["node"].to_list()
    return (links["rate"] > links["capacity"]).fill_null(False).to_numpy(), np.isin(network.topology.nodes, over)


def lengths_chart(lengths: Mapping[str, pl.DataFrame]) -> Chart:
    lines = []
    for name, table in lengths.items():  # As steps.
        share = table["share"].to_numpy()
        lines.append(
            Line(name, np.repeat(table["distance"], 2), np.column_stack([np.append(0, share)[:-1], share]).ravel())
        )
    share_axis = Axis("Share that travels no further", whole_percent)
    return Chart.of("Path lengths", Axis("Distance"), share_axis, lines)


def mapping_sentence(mappings: pl.DataFrame | None) -> str:
    if mappings is None:
        return ""
    cost = dict(mappings.select("mapping", "cost").iter_rows())
    worst = "dns" if "dns" in cost else "service-point"
    if not cost["anycast"]:
        return f"With this placement, {worst} mapping costs {amount(cost[worst])}, and anycast nothing."
    change = cost[worst] / cost["anycast"] - 1
    by = f"{units.percent(abs(change))} {'less' if change < 0 else 'more'}"
    return f"With this placement, {worst} mapping costs {by} than anycast."


def mapping_section(mappings: pl.DataFrame | None, size: Show, cost: Show) -> list[Section]:
    if mappings is None:
        return []
    columns = [
        Column("Requests go to", "mapping"),
        Column("Cost", "cost", cost),
        Column("Mean distance", "mean_distance", units.number),
        Column("Served at their own node", "local_share", units.percent),
        Column("Traffic on all links", "link_traffic", size),
    ]
    text = (
        "Anycast goes to the nearest copy; service-point to the nearest service point, which fetches what it lacks; "
        "dns to the one nearest the client's resolver."
    )
    return [Section("Request mapping", text, [Grid.of(mappings, columns)])]


def multicast_section(table: pl.DataFrame | None, size: Show) -> list[Section]:
    if table is None:
        return []
    columns = [
        Column("Strategy", "strategy"),
        Column("Gain on the links", "gain", lambda gain: f"{gain:.2f}×"),
        Column("Link traffic", "link_traffic", size),
        Column("By unicast", "link_traffic_by_unicast", size),
        Column("Groups", "groups", amount),
        Column("Load taken off servers", "server_load_saved", units.percent),
        Column("Mean delay added", "mean_delay", lambda seconds: f"{seconds:.3g} s"),
    ]
    basis = (
        "The other figures include it."
        if "strategy" in table
        else "By the closed form; the other figures are for unicast."
    )
    return [Section("Multicast", f"{basis} {MODELLED}", [Grid.of(table, columns)])]
