"""The parts of a report that say whether the links hold, and which to upgrade first."""

import math

import polars as pl

from cachewright.errors import quote
from cachewright.evaluation.bandwidth import BandwidthUse
from cachewright.model import units
from cachewright.report.parts import Column, Figure, Grid, Section, Show, rate

LIMIT_COLUMNS = [
    Column("Worst utilisation", "worst_utilisation", units.percent),
    Column("Fits", "feasible", lambda fits: "yes" if fits else "no"),
]
_NAMED = 3
_SHOWN = 10


def overload_headline(use: BandwidthUse, excess_bound: float, what: str = "plan") -> str:
    limit, worst = use.bandwidth.max_utilisation, units.percent(use.worst_utilisation)
    if not excess_bound:
        return f"This {what} does not fit max_utilisation = {_share(limit)}, though another may. Its worst is {worst}."
    least = units.percent(math.floor(limit * (1 + excess_bound) * 1e3) / 1e3)
    return f"No {what} fits max_utilisation = {_share(limit)}. This one's worst is {worst}; none can be under {least}."


def overload_warning(use: BandwidthUse) -> str:
    return f"Not feasible within max_utilisation: {capacities_needed(use)}."


def capacities_needed(use: BandwidthUse) -> str:
    overloaded = use.overloaded
    needs = [
        f"the {row['kind']} {quote(row['name'])} needs {rate_at_least(row['needed'])} and has {rate(row['capacity'])}"
        for row in overloaded.head(_NAMED).iter_rows(named=True)
    ]
    more = f"; and {len(overloaded) - _NAMED:,} more" if len(overloaded) > _NAMED else ""
    return "; ".join(needs) + more


def limit_figures(use: BandwidthUse | None) -> list[Figure]:
    if use is None:
        return []
    against = f"{'within' if use.fits else 'OVER'} the limit of {_share(use.bandwidth.max_utilisation)}"
    return [Figure("Worst utilisation", units.percent(use.worst_utilisation), f"in the busy hour, {against}")]


def limits_section(use: BandwidthUse | None) -> list[Section]:
    if use is None:
        return []
    bandwidth, over = use.bandwidth, len(use.overloaded)
    outcome = f"{over:,} of the {len(bandwidth):,} go over." if over else "All do."
    text = (
        f"Each direction of each link with a capacity, and each cache's egress, must stay within "
        f"{_share(bandwidth.max_utilisation)} of it in the busy hour, which has {units.number(bandwidth.peak_factor)} "
        f"times the mean rate. {outcome} An arrow is the way that the content goes."
    )
    columns = [
        Column("Limit", "kind"),
        Column("Of", "name"),
        Column("Capacity", "capacity", rate),
        Column("Busy hour", "rate", rate),
        Column("Utilisation", "utilisation", units.percent),
        *([Column("Capacity needed", "needed", rate_at_least)] if over else []),
    ]
    return [
        Section("Limits on links and egress", text, [Grid.of(use.table, columns, pl.col("over"), max(_SHOWN, over))])
    ]


def upgrades_section(prices: pl.DataFrame | None, fixed_placement: bool, cost: Show) -> list[Section]:
    if prices is None or not len(tolls := prices.filter(pl.col("kind").is_in(["link", "egress"]))):
        return []
    basis = "with this placement kept" if fixed_placement else "with the caches replanned"
    if not len(paying := tolls.filter(pl.col("price") > 0)):
        return [Section("What to upgrade first", f"No link or egress would save anything with more capacity, {basis}.")]
    step = rate_step(paying)
    columns = [
        Column("Upgrade", "kind"),
        Column("Of", "name"),
        Column("Now", "limit", lambda gigabits: rate(gigabits * 1e9)),
        Column("Cost saved per Gb/s more", "price", cost),
        *([Column(f"Cost saved by {rate(step * 1e9)} more", "saves", cost)] if step < 1 else []),
    ]
    text = (
        f"What more capacity would save, {basis}, highest first. These are estimates at the margin: the saving falls "
        "as capacity grows, and ends once the limit no longer binds. They hold less well where one item is much of a "
        "load. Those not listed would save nothing."
    )
    table = paying.with_columns(saves=pl.col("price") * step)
    return [Section("What to upgrade first", text, [Grid.of(table, columns)])]


def rate_step(tolls: pl.DataFrame) -> float:
    """In Gb/s. A price holds at the margin, so on slow links the step is less: about a tenth of the slowest."""
    return min(1.0, 10.0 ** round(math.log10(min(tolls["limit"]) / 10)))


def _share(share: float) -> str:
    return f"{100 * share:.4g}%"


def rate_at_least(bits: float) -> str:
    """Rounded up, so that what it says is enough."""
    step = 10.0 ** (math.floor(math.log10(bits)) - 2) if bits > 0 else 1.0
    return rate(math.ceil(bits / step - 1e-6) * step)
