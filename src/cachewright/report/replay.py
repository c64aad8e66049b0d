"""The report of a replay."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
import polars as pl

from cachewright.model import units
from cachewright.model.clock import DAY, HOUR
from cachewright.report import savings
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.dimensioning import multicast_section
from cachewright.report.inputs import caveats, costs, inputs_section
from cachewright.report.lineup import Lineup
from cachewright.report.next_steps import after_replay
from cachewright.report.outages import outage_notes, outages_section
from cachewright.report.parts import Column, Grid, Report, Section, Show, folded, rates, sizes, whole_percent
from cachewright.report.peaks import limit_notes, peaks_section
from cachewright.scenario.inputs import Inputs
from cachewright.simulation.comparison import Comparison
from cachewright.simulation.engine.managers import BLOOM_FALSE_POSITIVES
from cachewright.simulation.strategies.registry import STATUS_QUO, STRATEGIES


def replay_report(inputs: Inputs, comparison: Comparison, strategies: pl.DataFrame) -> Report:
    size, cost, table = sizes(inputs.traffic.sized), costs(inputs), _with_changes(strategies)
    setup, lineup = comparison.setup, Lineup(comparison, strategies)
    measures = savings.measures_of(inputs, lineup)
    counted = (
        f"{units.count(table['requests'][0], 'request')} count, from {units.moment(setup.counted_from)} to "
        f"{units.moment(setup.trace.last)}."
    )
    about = " ".join([counted, savings.explanation(inputs, measures), *_simulated(table)])
    best = [row["strategy"] for row in (lineup.reactive, lineup.ours) if row]
    detail = [
        Section("Cost and hits", lineup.verdict(), [_comparison(table, size, cost), *_limits(table)]),
        _over_time(comparison, size, cost),
        peaks_section(comparison, best or [table["strategy"][0]], inputs.traffic.sized),
        *multicast_section(comparison.multicast, size),
        *_messages(comparison, inputs.traffic.sized),
        *_choices(comparison),
        *_sweep(comparison, size, cost),
        *_tenants(comparison, size, cost),
    ]
    return Report(
        "Replay",
        savings.headline(lineup, measures[0]),
        [
            *_sampled(comparison.sample or 1),
            *_logged(comparison),
            *_overload(comparison),
            *limit_notes(comparison),
            *outage_notes(comparison),
            *savings.thin_logs(lineup),
            *caveats(inputs),
        ],
        savings.figures(lineup, measures),
        [
            Section("Strategies", about, [savings.overview(table, measures)]),
            *outages_section(comparison, rates(inputs.traffic.sized), cost),
            *folded(detail),
            inputs_section(inputs),
        ],
        [savings.overview(table, measures, brief=True)],
        savings.terms(lineup, measures),
        after_replay(lineup, inputs.traffic.sized),
    )


def _with_changes(table: pl.DataFrame) -> pl.DataFrame:
    lru = table.filter(pl.col("strategy") == STATUS_QUO)["cost"]
    mark = pl.when(pl.col("simulation_only").is_null()).then(pl.lit("")).otherwise(pl.lit(" †"))
    change = (
        pl.when(pl.col("strategy") != STATUS_QUO).then(pl.col("cost") / lru[0] - 1)
        if len(lru) and lru[0]
        else pl.lit(None)
    )
    if "cost_high" in table.columns:
        table = table.with_columns(
            cost_reach=pl.when(pl.col("cost") > 0).then(pl.col("cost_high") / pl.col("cost") - 1)
        )
    return table.with_columns(label=pl.col("strategy") + mark, change=change)


def _outcome_columns(size: Show) -> list[Column]:
    return [
        Column("Hit ratio", "hit_ratio", units.percent),
        Column("Byte hit ratio", "byte_hit_ratio", units.percent),
        Column("Origin traffic", "origin_traffic", size),
        Column("Fill traffic", "fill_traffic", size),
        Column("Mean distance", "mean_distance", units.number),
    ]


def _comparison(table: pl.DataFrame, size: Show, cost: Show) -> Grid:
    columns = [
        Column("Strategy", "label"),
        Column("Cost", "cost", cost),
        Column("95% interval", "cost_reach", lambda reach: f"± {units.percent(reach)}"),
        Column("With anycast", "cost_with_anycast", cost),
        *_outcome_columns(size),
        Column("Worst link", "worst_link_load", size),
        Column("Forecast accuracy", "forecast_accuracy", units.percent),
    ]
    return Grid.of(table, columns)


def _limits(table: pl.DataFrame) -> list[Grid]:
    marked = table.filter(pl.col("simulation_only").is_not_null())
    return [Grid.of(marked, [Column("† Simulation only", "strategy"), Column("Because of", "simulation_only")])]


def _sampled(share: float) -> list[str]:
    return [f"These are estimates, from a sample of {100 * share:g}% of the URLs."] if share < 1 else []


def _simulated(table: pl.DataFrame) -> list[str]:
    marked = table.filter(pl.col("simulation_only").is_not_null())
    notes = ["† marks what is simulation only: nginx can't run it as it was replayed."] if len(marked) else []
    for name, reasons in marked.select("strategy", "simulation_only").iter_rows():
        if STRATEGIES[name].has_shadows and "path routing" not in reasons:
            notes[0] += f" With --deployable, {name} keeps to what nginx can."
    return notes


def _logged(comparison: Comparison) -> list[str]:
    if (logged := comparison.logged) is None:
        return []
    judged = units.count(logged["requests"], "request")
    text = f"The logs record a hit ratio of {units.percent(logged['hit_ratio'])}, over {judged}."
    if not len(lru := comparison.strategies.filter(pl.col("strategy") == STATUS_QUO)):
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


def time_axis(period: float) -> Axis:
    hourly = period == HOUR

    def show(seconds: float) -> str:
        return datetime.fromtimestamp(seconds, UTC).strftime("%d %H:%M" if hourly else "%d %b")

    def exact(seconds: float) -> str:
        return units.moment(seconds) if hourly or seconds % DAY else units.iso_time(seconds)[:10]

    steps = [HOUR * step for step in (1, 2, 3, 6, 12)] * hourly + [DAY * step for step in (1, 2, 4, 7, 14, 28, 56, 91)]
    return Axis("Day and time, UTC" if hourly else "Day, UTC", show, from_zero=False, steps=steps, exact=exact)


def _over_time(comparison: Comparison, size: Show, cost: Show) -> Section:
    period, timeline = comparison.setup.period, comparison.timeline

    def chart(title: str, key: str, y: Axis) -> Chart:
        lines = []
        for (name,), rows in timeline.group_by("strategy", maintain_order=True):
            start, values = rows["start"].dt.epoch("s").to_numpy() * 1.0, rows[key].to_numpy()
            values = np.where(rows["requests"] > 0, values, np.nan) if key == "hit_ratio" else values
            breaks = np.flatnonzero(np.diff(start) > period) + 1  # A gap in the logs is a gap in the line.
            start, values = (np.insert(column, breaks, np.nan) for column in (start, values))
            lines.append(Line(name, start, values, STRATEGIES[name].knows_future))
        return Chart.of(title, time_axis(comparison.setup.period), y, lines)

    each = "hour" if period == HOUR else "day"
    charts = [
        chart(f"Cost each {each}", "cost", Axis("Size × distance", size, exact=cost)),
        chart("Hit ratio", "hit_ratio", Axis("Hit ratio", whole_percent, exact=units.percent)),
        chart(f"Origin traffic each {each}", "origin_traffic", Axis("Fills included", size)),
        chart(f"Fill traffic each {each}", "fill_traffic", Axis("Loaded into pins", size)),
    ]
    text = f"The first and the last {each} may be partial. Of lines that coincide, the last in the legend shows."
    return Section("Over time", text, charts)


def _messages(comparison: Comparison, in_bytes: bool) -> Sequence[Section]:
    table = comparison.strategies.filter(pl.col("messages") > 0)
    if not len(table):
        return []
    columns = [
        Column("Strategy", "strategy"),
        Column("Messages", "messages", units.number),
        Column("Exact", "message_bytes", sizes(True)),
        Column("With Bloom filters", "message_bytes_bloom", sizes(True)),
    ]
    if in_bytes:
        table = table.with_columns(share=pl.col("message_bytes") / pl.col("traffic"))
        columns.append(Column("Exact ÷ bytes served", "share", lambda share: units.percent(share, 3)))
    text = (
        f"Caches that cooperate exchange news at intervals of {units.duration(comparison.setup.choices.sync)}: what "
        "was asked of them, what their space is worth, and the copies that they gained and lost. Bloom filters, with "
        f"{units.percent(BLOOM_FALSE_POSITIVES, 0)} false positives, would shorten only the lists of copies. The cost "
        "leaves messages out."
    )
    return [Section("Messages", text, [Grid.of(table, columns)])]


def _choices(comparison: Comparison) -> Sequence[Section]:
    changing = {
        name: outcome.replans
        for name, outcome in comparison.outcomes.items()
        if STRATEGIES[name].has_shadows or len({replan.tactic for replan in outcome.replans}) > 1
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
        Column("Reactive share λ", "reactive_share", units.number),
        Column("Run as", "keeping"),
        Column("Eviction", "policy"),
        Column("Weight of fills", "fill_charge", units.number),
        Column("History's half-life", "history", units.duration),
        Column("Pins", "copies", units.number),
    ]
    text = (
        "The settings that a strategy chose for itself, each from the requests before it. The reactive share is the "
        "space that keeps what passes; the rest holds pins, which are copies loaded ahead by a plan."
    )
    charts = [chart] if (changes["reactive_share"] < 1).any() else []
    return [Section("What was chosen", text, [*charts, Grid.of(changes.reverse(), columns)])]


def _sweep(comparison: Comparison, size: Show, cost: Show) -> Sequence[Section]:
    if (sweep := comparison.sweep) is None:
        return []
    share = Axis("Reactive share λ", lambda share: f"{share:.2g}")
    deviation = Line("Deviation", sweep["reactive_share"], sweep["deviation"])
    costs_line = Line("Cost", sweep["reactive_share"], sweep["cost"])
    columns = [
        Column("λ", "reactive_share", units.number),
        Column("Cost", "cost", cost),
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
        Chart.of("Cost", share, Axis("Size × distance", size, from_zero=False, exact=cost), [costs_line]),
        Grid.of(sweep, columns),
    ]
    return [Section("The hybrid's split", text, parts)]


def _tenants(comparison: Comparison, size: Show, cost: Show) -> Sequence[Section]:
    table = comparison.by_tenant.sort("tenant", maintain_order=True)
    if not (table["tenant"] != "").any():
        return []
    columns = [
        Column("Tenant", "tenant"),
        Column("Strategy", "strategy"),
        Column("Cost", "cost", cost),
        *_outcome_columns(size),
    ]
    return [
        Section("Tenants", parts=[Grid.of(table.with_columns(pl.col("tenant").replace("", "(no tenant)")), columns)])
    ]
