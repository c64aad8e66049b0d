"""How a report ends: the setting to deploy, and the disk or link most worth buying."""

import polars as pl

from cachewright.evaluation.bandwidth import BandwidthUse
from cachewright.model import units
from cachewright.report.bandwidth import capacities_needed, rate_at_least, rate_step
from cachewright.report.lineup import Lineup, Row, against, beats
from cachewright.report.parts import Entry, Show, rate, rates
from cachewright.report.proof import space_step


def after_replay(lineup: Lineup, in_bytes: bool) -> list[Entry]:
    name = (lineup.deployable or lineup.featured)["strategy"]
    return [_deploy(lineup), *_link(lineup, name, in_bytes), *_dearest_site(lineup, name)]


def after_plan(prices: pl.DataFrame | None, size: Show, cost: Show) -> list[Entry]:
    """What the prices behind the plan's bound say is most worth buying."""
    if prices is None or not len(paying := prices.filter(pl.col("price") > 0).sort("price", descending=True)):
        return []
    steps = []
    if len(space := paying.filter(pl.col("kind").is_in(["cache", "lease"]))):
        best, step = space.row(0, named=True), space_step(prices)
        where = f"at {best['name']}" if best["kind"] == "cache" else f"in the lease of {best['name']}"
        saving = f"{size(step)} more would save about {cost(best['price'] * step)}"
        steps.append(Entry("Disk", f"More space is worth most {where}: {saving} of the plan's cost."))
    if len(tolls := paying.filter(pl.col("kind").is_in(["link", "egress"]))):
        best, step = tolls.row(0, named=True), rate_step(tolls)
        saving = f"{rate(step * 1e9)} more would save about {cost(best['price'] * step)}"
        steps.append(Entry("Links", f"Upgrade the {best['kind']} {best['name']} first: {saving} of the plan's cost."))
    return steps


def after_overload(use: BandwidthUse | None) -> list[Entry]:
    if use is None or use.fits:
        return []
    return [Entry("Links", f"Add capacity, or raise max_utilisation. For this to fit, {capacities_needed(use)}.")]


def _deploy(lineup: Lineup) -> Entry:
    best, today = lineup.deployable, lineup.today
    if best is None:
        return Entry("Replay", "Real caches can run none of these. Replay lru and cooperative under proxy routing.")
    if today is None:
        return Entry("Replay", "Add lru to the strategies, to compare with today's caches before you change them.")
    alone_fits = best.get("limit_held") and not today["limit_held"]
    if beats(best, today) or alone_fits:
        within = " within max_utilisation" if best.get("limit_held") else ""
        text = (
            f'Set strategy = "{best["strategy"]}", with the other keys as in this replay. Of the strategies that nginx '
            f"can run{within} it costs least, {against(best, today)}. cachewright lab tries it on one machine first."
        )
        return Entry("Deploy", text)
    if lineup.ours is None:
        return Entry("Replay", "Add cooperative and auto to the strategies, to see whether they beat today's caches.")
    return Entry("Keep lru", "No strategy here that nginx can run costs clearly less on these logs.")


def _link(lineup: Lineup, name: str, in_bytes: bool) -> list[Entry]:
    loads = lineup.comparison.loads.filter(pl.col("strategy") == name, pl.col("kind") != "origin", pl.col("peak") > 0)
    limited = loads.filter(pl.col("capacity") > 0)
    limit = lineup.comparison.setup.problem.max_utilisation
    if limit is not None and len(over := limited.filter(pl.col("p95") > limit * pl.col("capacity"))):
        worst = over.sort(pl.col("p95") / pl.col("capacity"), descending=True).row(0, named=True)
        need = f"{rate_at_least(worst['p95'] / limit)} to keep its 95th percentile within max_utilisation"
        text = f"Upgrade {_named(worst)} first: under {name} it needs {need}, and has {rate(worst['capacity'])}."
        return [Entry("Links", text)]
    if in_bytes and len(limited):
        fullest = limited.sort(pl.col("peak") / pl.col("capacity"), descending=True).row(0, named=True)
        what = _named(fullest)
        use = f"under {name} it peaks at {rate(fullest['peak'])}, and has {rate(fullest['capacity'])}"
        if fullest["peak"] > fullest["capacity"]:
            return [Entry("Links", f"Upgrade {what} first: {use}.")]
        return [Entry("Links", f"Nothing with a known capacity is overloaded. The fullest is {what}: {use}.")]
    if not len(links := loads.filter(kind="link")):
        return []
    busiest = links.sort("p95", "peak", descending=True, maintain_order=True).row(0, named=True)
    usual, peak = (rates(in_bytes)(busiest[key]) for key in ("p95", "peak"))
    text = f"Watch {busiest['name']}, the busiest under {name}: {usual} at the 95th percentile, and {peak} at its peak."
    hint = " Give the links' capacities in the topology to see which needs an upgrade." if in_bytes else ""
    return [Entry("Links", text + hint)]


def _named(load: Row) -> str:
    return f"the {'link' if load['kind'] == 'link' else 'egress of'} {load['name']}"


def _dearest_site(lineup: Lineup, name: str) -> list[Entry]:
    by_site = lineup.comparison.cost_by_site(name)
    if len(by_site) < 2 or not (total := sum(by_site.values())):
        return []
    site = max(by_site, key=by_site.__getitem__)
    text = (
        f"The requests from {site} cost most, {units.percent(by_site[site] / total)} of all, so try more space there "
        "first. cachewright plan prices the space at every cache."
    )
    return [Entry("Disk", text)]
