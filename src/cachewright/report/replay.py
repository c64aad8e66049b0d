"""The report of a replay."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import polars as pl

from cachewright.io.inputs import Inputs
from cachewright.model import units
from cachewright.model.clock import DAY, HOUR
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.dimensioning import multicast_section
from cachewright.report.inputs import caveats, inputs_section
from cachewright.report.parts import Column, Figure, Grid, Report, Section, amount, sizes
from cachewright.report.peaks import peaks_section
from cachewright.simulation.comparison import Comparison

Show = Callable[[float], str]
_TIE = 0.005  # A smaller saving is not called a win.


def replay_report(inputs: Inputs, comparison: Comparison) -> Report:
    size, table = sizes(inputs.traffic.sized), _with_changes(comparison.strategies)
    setup = comparison.setup
    counted = (
        f"{units.count(table['requests'][0], 'request')} count, from {units.moment(setup.counted_from)} to "
        f"{units.moment(setup.trace.last)}. Cost is size × distance, with the traffic that fills the caches included."
    )
    best = [row["strategy"] for kind in ("reactive", "planned") if (row := _cheapest(table, kind))]
    sections = [
        Section("Strategies", counted, [_comparison(table, size), *_limits(table)]),
        _over_time(comparison, size),
        peaks_section(comparison, best or [table["strategy"][0]], inputs.traffic.sized),
        *multicast_section(comparison.multicast, size),
        *_choices(comparison),
        *_sweep(comparison, size),
        *_tenants(comparison, size),
        inputs_section(inputs),
    ]
    notes = [*_simulated(table), *_logged(comparison), *_overload(comparison), *caveats(inputs)]
    brief = _comparison(table, size, brief=True)
    return Report("Replay", verdict(comparison), notes, _figures(table, size), sections, [brief])


def verdict(comparison: Comparison) -> str:
    table = comparison.strategies
    planned, reactive = _cheapest(table, "planned"), _cheapest(table, "reactive")
    if planned is None or reactive is None:
        best = planned or reactive or table.row(0, named=True)
        hint = "" if planned is None else " Add lru to the strategies to see whether planning pays."
        served = f"{units.percent(best['hit_ratio'])} of the requests from inside the network"
        return f"On these logs, {best['strategy']} would have served {served}.{hint}"
    name, against = planned["strategy"], _against(planned, reactive)
    if planned["cost"] >= (1 - _TIE) * reactive["cost"]:
        return f"On these logs, planning does not beat a reactive cache: {name} would have cost {against}."
    if reactive["strategy"] != "lru" and len(lru := table.filter(pl.col("strategy") == "lru")):
        against = f"{_against(planned, lru.row(0, named=True))} and {against}"
    if all(tactic.reactive_share == 1 for tactic in comparison.outcomes[name].tactics(comparison.setup.counted_from)):
        return f"On these logs, planning does not beat a reactive cache: {name} pinned nothing, and cost {against}."
    return f"On these logs, {name} would have cost {against}, fills included."


def _cheapest(table: pl.DataFrame, kind: str) -> dict[str, Any] | None:
    rows = table.filter(pl.col("kind") == kind).sort("cost", maintain_order=True)
    return rows.row(0, named=True) if len(rows) else None


def _against(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    if ours["cost"] == theirs["cost"] or not theirs["cost"]:
        return f"{'the same as' if ours['cost'] == theirs['cost'] else 'more than'} {theirs['strategy']}"
    change = ours["cost"] / theirs["cost"] - 1
    return f"{units.percent(abs(change))} {'more' if change > 0 else 'less'} than {theirs['strategy']}"


def _with_changes(table: pl.DataFrame) -> pl.DataFrame:
    lru = table.filter(pl.col("strategy") == "lru")["cost"]
    mark = pl.when(pl.col("simulation_only").is_null()).then(pl.lit("")).otherwise(pl.lit(" †"))
    change = (
        pl.when(pl.col("strategy") != "lru").then(pl.col("cost") / lru[0] - 1) if len(lru) and lru[0] else pl.lit(None)
    )
    return table.with_columns(label=pl.col("strategy") + mark, change=change)


def _comparison(table: pl.DataFrame, size: Show, *, brief: bool = False) -> Grid:
    columns = [
        Column("Strategy", "label"),
        Column("Cost", "cost", amount),
        Column("Against lru", "change", lambda change: f"{change:+.1%}".replace("-", "−")),
        Column("With anycast", "cost_with_anycast", amount),
        Column("Hit ratio", "hit_ratio", units.percent),
        Column("Byte hit ratio", "byte_hit_ratio", units.percent),
        Column("Origin traffic", "origin_traffic", size),
        Column("Fill traffic", "fill_traffic", size),
        Column("Mean distance", "mean_distance", units.number),
        Column("Worst link", "worst_link_load", size),
        Column("Forecast accuracy", "forecast_accuracy", units.percent),
    ]
    too_wide = ("byte_hit_ratio", "forecast_accuracy", "worst_link_load") if brief else ()
    return Grid.of(table, [column for column in columns if column.key not in too_wide])


def _limits(table: pl.DataFrame) -> list[Grid]:
    marked = table.filter(pl.col("simulation_only").is_not_null())
    return [Grid.of(marked, [Column("† Simulation only", "strategy"), Column("Because of", "simulation_only")])]


def _simulated(table: pl.DataFrame) -> list[str]:
    marked = table.filter(pl.col("simulation_only").is_not_null())["strategy"]
    notes = ["† marks what is simulation only: nginx can't run it as it was replayed."] if len(marked) else []
    if "auto" in marked and "path routing" not in table.filter(pl.col("strategy") == "auto")["simulation_only"][0]:
        notes[0] += " With --deployable, auto keeps to what nginx can."
    return notes + (
        ["foresight is a reference that plans with the true future demand."] if "foresight" in marked else []
    )


def _logged(comparison: Comparison) -> list[str]:
    if (logged := comparison.logged) is None:
        return []
    judged = units.count(logged["requests"], "request")
    text = f"The logs record a hit ratio of {units.percent(logged['hit_ratio'])}, over {judged}."
    if not len(lru := comparison.strategies.filter(pl.col("strategy") == "lru")):
        return [text]
    own = lru["local_hit_ratio"][0]
    text += f" The simulated lru has {units.percent(own)} at the sites' own caches, which is what such a log counts."
    if abs(own - logged["hit_ratio"]) > 0.05:
        text += " They differ, so check capacity, rules, query and warmup against the real caches."
    return [text]


def _overload(comparison: Comparison) -> list[str]:
    over = comparison.strategies.filter(pl.col("overloaded") > 0)
    listed = ", ".join(f"{count:,} under {name}" for name, count in over.select("strategy", "overloaded").iter_rows())
    return [f"Links or caches are overloaded at their five-minute peak: {listed}."] if len(over) else []


def _figures(table: pl.DataFrame, size: Show) -> list[Figure]:
    planned, today = _cheapest(table, "planned"), _cheapest(table.filter(pl.col("strategy") == "lru"), "reactive")
    if planned is None or today is None:
        return []
    shown: list[tuple[str, str, Show]] = [
        ("Cost", "cost", amount),
        ("Hit ratio", "hit_ratio", units.percent),
        ("Origin traffic", "origin_traffic", size),
        ("Mean distance", "mean_distance", units.number),
    ]
    return [
        Figure(f"{title}, {planned['strategy']}", show(planned[key]), f"{show(today[key])} with lru")
        for title, key, show in shown
    ]


def time_axis(period: float) -> Axis:
    hourly = period == HOUR

    def show(seconds: float) -> str:
        return datetime.fromtimestamp(seconds, UTC).strftime("%d %H:%M" if hourly else "%d %b")

    steps = [HOUR * step for step in (1, 2, 3, 6, 12)] * hourly + [DAY * step for step in (1, 2, 4, 7, 14, 28, 56, 91)]
    return Axis("Day and time, UTC" if hourly else "Day, UTC", show, from_zero=False, steps=steps)


def _over_time(comparison: Comparison, size: Show) -> Section:
    period, timeline = comparison.setup.period, comparison.timeline

    def chart(title: str, key: str, y: Axis) -> Chart:
        lines = []
        for (name,), rows in timeline.group_by("strategy", maintain_order=True):
            start, values = rows["start"].dt.epoch("s").to_numpy() * 1.0, rows[key].to_numpy()
            values = np.where(rows["requests"] > 0, values, np.nan) if key == "hit_ratio" else values
            breaks = np.flatnonzero(np.diff(start) > period) + 1  # A gap in the logs is a gap in the line.
            lines.append(
                Line(name, np.insert(start, breaks, np.nan), np.insert(values, breaks, np.nan), name == "foresight")
            )
        return Chart.of(title, time_axis(comparison.setup.period), y, lines)

    each = "hour" if period == HOUR else "day"
    charts = [
        chart(f"Cost each {each}", "cost", Axis("Cost")),
        chart("Hit ratio", "hit_ratio", Axis("Hit ratio", lambda share: units.percent(share, 0))),
        chart(f"Origin traffic each {each}", "origin_traffic", Axis("Fills included", size)),
        chart(f"Fill traffic each {each}", "fill_traffic", Axis("Loaded into pins", size)),
    ]
    return Section("Over time", f"The first and the last {each} may be partial.", charts)


def _choices(comparison: Comparison) -> Sequence[Section]:
    changing = {
        name: outcome.replans
        for name, outcome in comparison.outcomes.items()
        if name == "auto" or len({replan.tactic for replan in outcome.replans}) > 1
    }
    if not any(changing.values()):
        return []
    lines = [
        Line(name, [each.time for each in replans], [each.tactic.reactive_share for each in replans])
        for name, replans in changing.items()
    ]
    chart = Chart.of(
        "Reactive share λ", time_axis(comparison.setup.period), Axis("λ", lambda share: f"{share:.2g}"), lines
    )
    settings = pl.struct("strategy", "reactive_share", "keeping", "policy", "fill_charge")
    changes = comparison.replans.filter(pl.col("strategy").is_in(list(changing))).filter(
        settings.ne_missing(settings.shift())
    )
    columns = [
        Column("From", "time"),
        Column("Strategy", "strategy"),
        Column("λ", "reactive_share", units.number),
        Column("Keeping", "keeping"),
        Column("Eviction", "policy"),
        Column("Fill charge", "fill_charge", units.number),
        Column("History's half-life", "history", units.duration),
        Column("Pins", "copies", units.number),
    ]
    text = "Each choice rests only on the requests before it, the warm-up's included. At λ = 1 nothing is pinned."
    return [Section("What was chosen", text, [chart, Grid.of(changes.reverse(), columns)])]


def _sweep(comparison: Comparison, size: Show) -> Sequence[Section]:
    if (sweep := comparison.sweep) is None:
        return []
    share = Axis("Reactive share λ", lambda share: f"{share:.2g}")
    deviation = Line("Deviation", sweep["reactive_share"], sweep["deviation"])
    columns = [
        Column("λ", "reactive_share", units.number),
        Column("Cost", "cost", amount),
        Column("Hit ratio", "hit_ratio", units.percent),
        Column("Mean distance", "mean_distance", units.number),
        Column("Fill traffic", "fill_traffic", size),
        Column("Deviation", "deviation", units.percent),
    ]
    text = (
        f"λ = {sweep.filter('picked')['reactive_share'].item():g} deviates least from the best hit ratio, cost and "
        "distance (Claeys et al.'s Eq. 12). It is picked in hindsight, so it flatters the hybrid a little."
    )
    parts = [
        Chart.of("Mean deviation from the best", share, Axis("Deviation", units.percent), [deviation]),
        Chart.of("Cost", share, Axis("Cost", from_zero=False), [Line("Cost", sweep["reactive_share"], sweep["cost"])]),
        Grid.of(sweep, columns),
    ]
    return [Section("The hybrid's split", text, parts)]


def _tenants(comparison: Comparison, size: Show) -> Sequence[Section]:
    table = comparison.by_tenant.sort("tenant", maintain_order=True)
    if not (table["tenant"] != "").any():
        return []
    columns = [
        Column("Tenant", "tenant"),
        Column("Strategy", "strategy"),
        Column("Cost", "cost", amount),
        Column("Hit ratio", "hit_ratio", units.percent),
        Column("Byte hit ratio", "byte_hit_ratio", units.percent),
        Column("Origin traffic", "origin_traffic", size),
        Column("Fill traffic", "fill_traffic", size),
        Column("Mean distance", "mean_distance", units.number),
    ]
    return [
        Section("Tenants", parts=[Grid.of(table.with_columns(pl.col("tenant").replace("", "(no tenant)")), columns)])
    ]
