"""Logs or a `demand` table → the catalogue and who asks for what."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from cachewright.errors import InputError
from cachewright.io.catalogue import build_catalogue, group_urls, item_indexes, pinnable_names, read_objects
from cachewright.io.layout import SINGLE_CACHE, Layout
from cachewright.io.logs.counts import LineCounts
from cachewright.io.logs.files import find_logs
from cachewright.io.logs.findings import review_logs, warn_of_live_items
from cachewright.io.logs.records import LogReader
from cachewright.io.logs.sites import OneSite, SiteRule, site_rule
from cachewright.io.logs.tally import Tally, Totals, tally_files
from cachewright.io.settings import Settings
from cachewright.io.tables import read_table
from cachewright.io.text import STDIN
from cachewright.io.times import SECOND
from cachewright.model.arrays import ratio, totals
from cachewright.model.demand import Catalogue, Demand
from cachewright.model.notices import Notices
from cachewright.workers.pool import open_workers


@dataclass(frozen=True, eq=False)
class Traffic:
    catalogue: Catalogue
    demand: Demand
    sized: bool  # Whether sizes were given, so that they aren't all 1.
    urls: pl.DataFrame | None = None  # From logs or `objects`: each URL's `item` and `size`, among others.
    counts: LineCounts | None = None
    span: tuple[float, float] | None = None  # The first and last request, in seconds since 1970.
    site_count: int | None = None  # How many sites have requests, where `demand` doesn't show it.


def read_traffic(settings: Settings, layout: Layout, notices: Notices) -> Traffic:
    if settings.demand is not None:
        return _from_table(settings, layout, notices)
    reader, paths = open_logs(settings, layout, notices)
    return traffic_from_logs(_tally(reader, paths, settings.scheduler), settings, layout, notices)


def _tally(reader: LogReader, paths: list[Path], scheduler: str | None) -> Totals:
    """On a cluster, each worker reads whole files and sends back only their sums."""
    if scheduler is None or STDIN in paths:
        return tally_files(reader, paths)
    tally = Tally()
    with open_workers(scheduler) as workers:
        shared = workers.keep(reader)
        pending = [workers.submit(tally_files, shared, [path.absolute()]) for path in paths]
        while pending:  # In order, and letting go of each, so that sums and examples are as on one machine.
            tally.add_totals(workers.gather([pending.pop(0)])[0])
    return tally.totals()


def open_logs(settings: Settings, layout: Layout, notices: Notices) -> tuple[LogReader, list[Path]]:
    if not settings.logs:
        raise InputError("There is no demand to work from. Set logs, or demand.")
    if settings.topology is None and settings.costs is None:
        sites: SiteRule = OneSite(SINGLE_CACHE)
    else:
        sites = site_rule(settings.site_from, layout.sites, layout.reaches_origin, notices)
    return LogReader.of(settings, sites), find_logs(settings.logs, notices)


def traffic_from_logs(logs: Totals, settings: Settings, layout: Layout, notices: Notices) -> Traffic:
    review_logs(logs, notices, sizes_listed=settings.objects is not None or settings.items is not None)
    urls = group_urls(logs.urls, settings, notices)
    warn_of_live_items(urls, notices)
    grouped = settings.key is not None or settings.objects is not None
    known = pl.col("measured").any() | grouped  # In a group, files of unknown size count 1 each.
    seen = urls.group_by("item").agg(pl.when(known).then(pl.col("size").sum()), pl.col("pin").all())
    catalogue = build_catalogue(seen, settings, notices)
    item = item_indexes(catalogue, urls["item"])
    # A request with no byte count moves its URL's share of the item, whatever size `items` gives the item.
    share = ratio(urls["size"].to_numpy(), totals(item, urls["size"].to_numpy(), len(catalogue))[item])
    urls = urls.with_columns(item_index=item, whole=share * catalogue.size[item])
    row = logs.pairs["row"].to_numpy()
    requests = (
        ratio(logs.pairs["sent"].to_numpy(), catalogue.size[item[row]])
        + logs.pairs["unmeasured"].to_numpy() * share[row]
    )
    site_of = np.array([layout.sites.index(name) for name in logs.pairs["site"].unique().sort()], dtype=np.int64)
    demand = Demand.from_rows(len(catalogue), item[row], site_of[logs.pairs["site"].to_physical().to_numpy()], requests)
    first, last = logs.urls.select(pl.col("first").min() / SECOND, pl.col("last").max() / SECOND).row(0)
    sized = bool(urls["measured"].any()) or bool((catalogue.size != 1).any() and not grouped)
    return Traffic(catalogue, demand, sized, urls, logs.counts, None if first is None else (first, last))


def _from_table(settings: Settings, layout: Layout, notices: Notices) -> Traffic:
    assert settings.demand is not None
    if unused := [key for key in ("key", "strip", "query", "site_from", "exclude_clients") if getattr(settings, key)]:
        notices.warn(f"{', '.join(unused)}: not used, because the demand comes from a table and not from logs.")
    table = read_table(settings.demand, ["site", "item", "requests"], ["weight"])
    names = table.text("item")
    seen = names.unique().to_frame("item").with_columns(size=pl.lit(None, pl.Float64))
    objects = None if settings.objects is None else read_objects(settings.objects)
    if objects is not None:
        sizes = objects.group_by("item").agg(pl.col("size").sum())
        seen = seen.drop("size").join(sizes, on="item", how="full", coalesce=True)
    catalogue = build_catalogue(seen.with_columns(pinnable_names(seen["item"], settings, notices)), settings, notices)
    single = settings.topology is None and settings.costs is None
    site = np.zeros(len(table), dtype=np.int64) if single else table.indexes("site", layout.sites)
    weight = np.nan_to_num(table.numbers("weight", blank=True), nan=1.0) if "weight" in table else None
    demand = Demand.from_rows(len(catalogue), item_indexes(catalogue, names), site, table.numbers("requests"), weight)
    if not len(demand):
        notices.warn(f"{table.name} has no requests.")
    return Traffic(catalogue, demand, bool((catalogue.size != 1).any()), objects)
