"""The top of a replay's report: what an ISP pays for, against today's caches and the best reactive ones."""

from typing import NamedTuple

import polars as pl

from cachewright.model import units
from cachewright.model.money import Money
from cachewright.report.lineup import Lineup, Row, against
from cachewright.report.parts import Column, Entry, Figure, Grid, Show, bars, compared, rates, sizes
from cachewright.scenario.inputs import Inputs
from cachewright.simulation.metrics.counting import BUCKET
from cachewright.simulation.strategies.registry import STATUS_QUO, STRATEGIES

_FEW_REQUESTS = 20


class Measure(NamedTuple):
    key: str
    title: str
    basis: str
    show: Show


def measures_of(inputs: Inputs, lineup: Lineup) -> list[Measure]:
    """Those that these inputs give, transit first."""
    setup, in_bytes = lineup.comparison.setup, inputs.traffic.sized
    rate, size, price = rates(in_bytes), sizes(in_bytes), inputs.settings.transit_price or Money(0)
    span = units.duration(setup.trace.last - setup.counted_from)
    percentile, total = ("at the 95th percentile", f"in {span}")
    if not in_bytes:
        percentile, total = f"requests {percentile}", f"requests {total}"
    transit = Measure("origin_p95", "Transit", percentile, rate)
    if not _rated(lineup, "origin_p95"):
        transit = Measure("origin_traffic", "Transit", total, size)
    busiest = Measure("worst_link_p95", "Busiest link", percentile, rate)
    if not _rated(lineup, "worst_link_p95"):
        busiest = Measure("worst_link_load", "Busiest link", total, size)
    found = [
        transit,
        Measure("transit_bill", "Transit bill", "a month", lambda bill: str(Money(round(bill, 2), price.currency))),
        Measure("backbone_traffic", "Backbone traffic", total, size),
        busiest,
    ]
    return [measure for measure in found if lineup.featured[measure.key] is not None]


def _rated(lineup: Lineup, key: str) -> bool:
    """Logs so sparse that 95% of the five-minute periods are idle have no rate to compare."""
    return bool((lineup.today or lineup.featured)[key])


def thin_logs(lineup: Lineup) -> list[str]:
    """A percentile of a handful of requests moves in whole requests."""
    row = lineup.today or lineup.featured
    requests = row["origin_p95"] / 8 * BUCKET * row["requests"] / (row["traffic"] or 1)
    if not 0 < requests < _FEW_REQUESTS:
        return []
    few = units.count(max(1, round(requests)), "request")
    return [f"The rates are rough: at the 95th percentile, five minutes bring the origin only about {few}."]


def headline(lineup: Lineup, transit: Measure) -> str:
    if not lineup.wins:
        return lineup.verdict()
    ours, rivals = lineup.featured[transit.key], lineup.rivals(transit.key)
    changes = [compared(ours, rival[transit.key], _role(rival), "transit") for rival in rivals]
    caches = "caches that cooperate" if lineup.cooperates else "caches filled to a plan"
    return f"On these logs, {caches} would have needed {', and '.join(changes)}."


def _role(rival: Row) -> str:
    if rival["strategy"] != STATUS_QUO:
        return "the best reactive caches"
    return "plain caches" if rival["simulation_only"] else "today's caches"


def terms(lineup: Lineup, measures: list[Measure]) -> list[Entry]:
    rows = [lineup.featured, *(rival for measure in measures for rival in lineup.rivals(measure.key))]
    entries = {}
    for row in rows:
        name, text = row["strategy"], STRATEGIES[row["strategy"]].about + "."
        if row["simulation_only"]:
            text += " Simulation only."
        elif name == STATUS_QUO:
            text += " This is what most operators run today."
        entries[name] = Entry(name, text)
    if any(row["kind"] == "reactive" and row["strategy"] != STATUS_QUO for row in rows[1:]):
        text = "A cache that keeps what passes by a fixed rule. Each figure is set against the best of these for it."
        entries["reactive"] = Entry("Reactive", text)
    return list(entries.values())


def figures(lineup: Lineup, measures: list[Measure]) -> list[Figure]:
    ours, found = lineup.featured, []
    for key, title, basis, show in measures:
        rivals = lineup.rivals(key)
        values = {row["strategy"]: row[key] for row in [*rivals, ours]}
        detail = ", ".join(against(ours, rival, key) for rival in rivals)
        if key == "transit_bill":
            detail = ", ".join(_saved(ours[key], rival[key], show, rival["strategy"]) for rival in rivals)
        found.append(Figure(f"{title}, {basis}", show(ours[key]), detail, bars(values, show) if rivals else ()))
    return found


def _saved(bill: float, other: float, show: Show, name: str) -> str:
    return f"{show(abs(other - bill))} {'more' if bill > other else 'less'} than {name}"


def overview(table: pl.DataFrame, measures: list[Measure], *, brief: bool = False) -> Grid:
    """`table` has each strategy's `label`, and its cost's `change` against lru."""
    about = pl.Series([STRATEGIES[name].about for name in table["strategy"]])
    columns = [
        Column("Strategy", "label"),
        *(Column(measure.title, measure.key, measure.show) for measure in measures),
        *([] if brief else [Column("Worst utilisation", "worst_utilisation", units.percent)]),
        Column("Hit ratio", "hit_ratio", units.percent),
        Column("Cost against lru", "change", lambda change: f"{change:+.1%}".replace("-", "−")),
        *([] if brief else [Column("What it is", "about")]),
    ]
    return Grid.of(table.with_columns(about=about), columns)


def explanation(inputs: Inputs, measures: list[Measure]) -> str:
    keys = {measure.key for measure in measures}
    sentences = ["Transit is the traffic from the origin."]
    if "origin_p95" in keys:
        sentences.append("Its 95th percentile is the five-minute rate by which it is commonly billed.")
    if "transit_bill" in keys:
        price = inputs.settings.transit_price
        sentences.append(f"The bill is that rate at {price} per Mb/s, for a month like these logs.")
    elif inputs.traffic.sized:
        sentences.append("Set transit_price to see it in money.")
    if "backbone_traffic" in keys:
        sentences.append("Backbone traffic is summed over all links.")
    if not inputs.traffic.sized:
        sentences.append("The logs have no sizes, so traffic is counted in requests.")
    return " ".join([*sentences, "Cost is size × distance. All include the traffic that fills the caches."])
