"""The part of a replay's report on outages: the peak, and the recovery."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
import polars as pl

from cachewright.model import units
from cachewright.model.clock import DAY, HOUR
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.parts import Column, Grid, Section, Show, folded
from cachewright.simulation.comparison import Comparison
from cachewright.simulation.metrics.counting import BUCKET
from cachewright.simulation.recovery import RECOVERED, origin_between
from cachewright.simulation.strategies.registry import STRATEGIES

_SHOWN = 8


def outage_notes(comparison: Comparison) -> list[str]:
    table = comparison.strategies
    if "unserved" not in table.columns or not len(failing := table.filter(pl.col("unserved") > 0)):
        return []
    listed = ", ".join(f"{count:,} under {name}" for name, count in failing.select("strategy", "unserved").iter_rows())
    return [f"Outages left requests unserved, which count as misses that cost nothing: {listed}."]


def outages_section(comparison: Comparison, rate: Show, cost: Show) -> Sequence[Section]:
    """A section on all of them, and one for each of the worst."""
    if not len(table := comparison.outages):
        return []
    outages = sorted(table.partition_by("kind", "name", "start", "end"), key=_harm, reverse=True)
    columns = [
        Column("Over the whole replay", "strategy"),
        Column("Cost", "cost", cost),
        Column("Without the outages", "cost_without_outages", cost),
        Column("Unserved requests", "unserved", units.number),
    ]
    text = (
        "The logs were replayed with the outages and without. Each outage follows, the worst first, with figures for "
        "its own time. Peaks are over five minutes, and the origin's leave fills out. Recovery is the time from the "
        f"end until an hour of the origin's traffic is at most {units.percent(RECOVERED, 0)} above that without "
        "outages; a dash means that the logs end first. Red marks unserved requests, or a link over its capacity."
    )
    if len(outages) > _SHOWN:
        text += f" Only {_SHOWN} of the {len(outages):,} are shown; outages.csv has them all."
    worst, *others = (_outage(comparison, rows, rate) for rows in outages[:_SHOWN])
    return [Section("Outages", text, [Grid.of(comparison.strategies, columns)]), worst, *folded(others)]


def _harm(rows: pl.DataFrame) -> tuple[float, ...]:
    """What went unserved, and then what the origin's peak gained, under the strategy that suffered most."""
    return rows.select(pl.col("unserved").max(), (pl.col("origin_peak") - pl.col("origin_peak_without")).max()).row(0)


def _outage(comparison: Comparison, rows: pl.DataFrame, rate: Show) -> Section:
    kind, name, start, end = rows.select("kind", "name", "start", "end").row(0)
    down, up = (datetime.fromisoformat(time).timestamp() for time in (start, end))
    origin = [
        Column("Strategy", "strategy"),
        Column("Origin's peak", "origin_peak", rate),
        Column("Without outages", "origin_peak_without", rate),
        Column("Recovery", "recovery", lambda seconds: units.duration(seconds) if seconds else "at once"),
    ]
    network = [
        Column("Strategy", "strategy"),
        Column("Hit ratio", "hit_ratio", units.percent),
        Column("Unserved requests", "unserved", units.number),
        Column("Worst link", "worst_link"),
        Column("Its peak", "worst_link_peak", rate),
        Column("Of capacity", "worst_link_utilisation", units.percent),
    ]
    flag = (pl.col("unserved") > 0) | (pl.col("worst_link_utilisation") > 1)
    text = f"Down from {units.moment(down)} to {units.moment(up)}."
    parts = [_chart(comparison, down, up, rate), Grid.of(rows, origin).half(), Grid.of(rows, network, flag)]
    return Section(f"Outage of the {kind} {name}, {datetime.fromtimestamp(down, UTC):%d %b}", text, parts)


def _chart(comparison: Comparison, down: float, up: float, rate: Show) -> Chart:
    setup = comparison.setup
    margin = max(min(up, setup.trace.last) - down, HOUR)
    first, lines = max(down - margin, setup.counted_from), []
    # Without caches the origin sends so much that the other lines would be flat.
    with_caches = {name: outcome for name, outcome in comparison.outcomes.items() if STRATEGIES[name].caches}
    for name, outcome in (with_caches or comparison.outcomes).items():
        volume = origin_between(setup, outcome.measures, first, up + 2 * margin)
        starts = (first // BUCKET + np.arange(len(volume))) * BUCKET
        lines.append(Line(name, starts, 8 * volume / BUCKET, STRATEGIES[name].knows_future))
    steps = [HOUR * step for step in (0.25, 0.5, 1, 2, 3, 6, 12)] + [DAY * step for step in (1, 2, 4, 7, 14, 28, 91)]
    form = "%H:%M" if min(up + 2 * margin, setup.trace.last) - first <= DAY else "%d %b %Hh"

    def tick(seconds: float) -> str:
        return datetime.fromtimestamp(seconds, UTC).strftime(form)

    time = Axis("Time, UTC", tick, from_zero=False, steps=steps, exact=units.moment)
    return Chart.of("Origin traffic before, during and after", time, Axis("Rate", rate), lines)
