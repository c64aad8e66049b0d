"""What the caches' traffic cost, beside what a replay of the same requests gives for their strategy and for lru."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from cachewright.control.controller.history.inputs import is_fit, read_sample
from cachewright.control.controller.history.kept import Sample
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.plans.releases import Release
from cachewright.control.protocol.fields import label_of
from cachewright.model.arrays import Floats
from cachewright.model.clock import HOUR
from cachewright.model.notices import Notices
from cachewright.scenario.replay_setup import prepare
from cachewright.simulation.metrics.counting import COST
from cachewright.simulation.run import Job, run_job
from cachewright.simulation.strategies.registry import STATUS_QUO

COSTS = ("realised", "predicted", "lru")


@dataclass(frozen=True, eq=False)
class Savings:
    since: float
    until: float
    by_cache: pl.DataFrame  # cache, host, each of COSTS without fills, and the realised `fills`.
    timeline: pl.DataFrame  # Each hour's start, tenant, and each of COSTS with fills.
    sample: float  # The share of the URLs that was replayed.
    is_fit: bool  # Whether those say much about the whole.


def priced(usage: pl.DataFrame, deployment: Deployment) -> pl.DataFrame:
    """Adds each row's `source`, which is own, peers or origin, and its `cost`."""
    costs = deployment.problem.costs
    nodes = {server.name: deployment.node_of[server.site] for server in deployment.servers}
    labelled = {label_of(name): node for name, node in deployment.node_of.items()}

    def price(cache: str, detail: str) -> tuple[str, float]:
        kind, _, label = detail.partition("-")
        node = nodes[cache]
        server = labelled.get(label)
        if server is None:  # A site that has been removed is priced as the origin.
            return "peers" if kind in ("pin", "reactive") else "origin", costs.fill[node]
        distance = 0.0 if server == node else costs.serve[node, server]
        if kind == "refreshed":
            return "origin", distance + costs.fill[server]
        return "own" if server == node else "peers", distance

    usage = usage.filter(pl.col("cache").is_in(list(nodes)))
    rows = [(*pair, *price(*pair)) for pair in usage.select("cache", "detail").unique().iter_rows()]
    schema = {"cache": pl.String, "detail": pl.String, "source": pl.String, "price": pl.Float64}
    prices = pl.DataFrame(rows, schema, orient="row")
    return usage.join(prices, ["cache", "detail"]).with_columns(cost=pl.col("fetched") * pl.col("price"))


def estimate(
    deployment: Deployment, sample: Sample, releases: Sequence[Release], usage: pl.DataFrame, now: float
) -> Savings:
    """Over the hours of `usage`. The sample's earlier requests warm the replays, as it did the caches."""
    since = float(np.min(usage["hour"].to_numpy()))
    timed = read_sample(deployment, sample, releases)
    first_reported = float(np.min(sample.requests["time"].dt.epoch("s").to_numpy()))
    setup = prepare(timed, timed.inputs.settings, Notices(), warmup=0.0)
    setup = replace(setup, counted_from=max(since, first_reported), period=HOUR)
    measures = {name: run_job(setup, Job(name)).measures for name in {deployment.strategy, STATUS_QUO}}

    spent = priced(usage, deployment).filter(pl.col("kind").is_in(["served", "fill"]))
    spent = spent.with_columns(tenant=pl.col("host").replace(deployment.tenant_of))
    is_fill = pl.col("kind") == "fill"
    cost = pl.col("cost")
    by_cache = spent.group_by("cache", "tenant", "host").agg(
        realised=cost.filter(~is_fill).sum(),
        fills=cost.filter(is_fill).sum(),
        sent=pl.col("bytes").filter(~is_fill).sum(),
    )
    by_cache = by_cache.with_columns(site=pl.col("cache").replace(deployment.site_of))
    # A replay knows no servers, and no tenant's hosts.
    share_of_site = (pl.col("sent") / pl.col("sent").sum().over("site", "tenant")).fill_nan(0)
    timeline = spent.group_by(pl.col("hour").alias("start"), "tenant").agg(realised=cost.sum())
    tenants = setup.problem.catalogue.tenants
    sites = setup.problem.costs.sites
    for column, strategy in (("predicted", deployment.strategy), ("lru", STATUS_QUO)):
        own = measures[strategy]
        by_site = _long(own.site_cost / sample.share, "site", sites, tenants, column)
        by_hour = _long(own.counts[:, :, COST] / sample.share, "start", own.start, tenants, column)
        by_cache = by_cache.join(by_site, ["site", "tenant"], "left").with_columns(pl.col(column) * share_of_site)
        timeline = timeline.join(by_hour, ["start", "tenant"], "full", coalesce=True)
    by_cache = by_cache.drop("site", "tenant", "sent").fill_null(0)
    timeline = timeline.fill_null(0).sort("start")
    return Savings(since, now, by_cache, timeline, sample.share, is_fit(sample, timed))


def _long(values: Floats, name: str, rows: ArrayLike, tenants: Sequence[str], column: str) -> pl.DataFrame:
    """From [row, tenant]."""
    return pl.DataFrame(
        {name: np.repeat(rows, len(tenants)), "tenant": list(tenants) * len(values), column: values.ravel()}
    )
