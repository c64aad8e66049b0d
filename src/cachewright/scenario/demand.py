"""Logs or a `demand` table → the catalogue and who asks for what."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from cachewright.errors import InputError
from cachewright.formats.logs.counts import LineCounts
from cachewright.formats.logs.files import find_logs
from cachewright.formats.logs.records import LogReader
from cachewright.formats.logs.tally import Tally, Totals, tally_files
from cachewright.formats.names import Names
from cachewright.formats.tables import Table, read_table
from cachewright.formats.text import STDIN
from cachewright.formats.times import SECOND
from cachewright.model.arrays import Floats, Ints, ratio, totals
from cachewright.model.demand import Catalogue, Demand
from cachewright.model.notices import Notices
from cachewright.scenario.catalogue import apply_rules, build_catalogue, group_urls, item_indexes, read_objects
from cachewright.scenario.hosts import Hosts
from cachewright.scenario.log_warnings import review_logs, warn_of_live_items
from cachewright.scenario.logs import log_reader
from cachewright.scenario.network import Footprint
from cachewright.scenario.sampling import refuse_samples
from cachewright.settings.model import Settings
from cachewright.workers.pool import open_workers

DEMAND_COLUMNS = ("site", "item", "requests")


@dataclass(frozen=True, eq=False)
class Traffic:
    catalogue: Catalogue
    demand: Demand
    sized: bool  # Whether sizes were given, so that they aren't all 1.
    urls: pl.DataFrame | None = None  # From logs or `objects`: each URL's `item` and `size`, among others.
    counts: LineCounts | None = None
    span: tuple[float, float] | None = None  # The first and last request, in seconds since 1970.
    site_count: int | None = None  # How many sites have requests, where `demand` doesn't show it.
    peak_factor: float | None = None  # The logs' busiest hour's rate ÷ their mean rate.
    left_out: float = 0.0  # The size of the URLs that a trace of a sample lacks, as an estimate.

    @property
    def duration(self) -> float | None:
        """Return the seconds from the first request to the last, if any time passes between them."""
        return (self.span and self.span[1] - self.span[0]) or None

    @property
    def catalogue_size(self) -> float:
        """What a percentage of space is a share of."""
        return float(self.catalogue.size.sum()) + self.left_out


def read_traffic(settings: Settings, footprint: Footprint, notices: Notices) -> Traffic:
    if settings.demand is not None:
        return _from_table(settings, footprint, notices)
    reader, paths = open_logs(settings, footprint, notices)
    logs = _tally(reader, paths, settings.scheduler)
    refuse_samples(logs.counts)
    return traffic_from_logs(logs, settings, footprint, notices)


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


def open_logs(settings: Settings, footprint: Footprint, notices: Notices) -> tuple[LogReader, list[Path]]:
    if not settings.logs:
        raise InputError("There is no demand to work from. Set logs, or demand.")
    return log_reader(settings, footprint.site_rule(settings.site_from, notices)), find_logs(settings.logs, notices)


def traffic_from_logs(logs: Totals, settings: Settings, footprint: Footprint, notices: Notices) -> Traffic:
    review_logs(logs, settings, notices, sizes_listed=settings.objects is not None or settings.items is not None)
    hosts = Hosts(settings)
    urls = group_urls(logs.urls, hosts, settings.objects, settings.rules, notices)
    warn_of_live_items(urls, notices)
    grouped = bool(hosts.keys) or settings.objects is not None
    known = pl.col("measured").any() | grouped  # In a group, files of unknown size count 1 each.
    seen = urls.group_by("item").agg(pl.when(known).then(pl.col("size").sum()), pl.col("pin").all())
    catalogue = build_catalogue(seen, settings.items, settings.leases, hosts, notices)
    item = item_indexes(catalogue, urls["item"])
    # A request with no byte count moves its URL's share of the item, whatever size `items` gives the item.
    share = ratio(urls["size"].to_numpy(), totals(item, urls["size"].to_numpy(), len(catalogue))[item])
    urls = urls.with_columns(item_index=item, whole=share * catalogue.size[item])
    row = logs.pairs["row"].to_numpy()
    requests = (
        ratio(logs.pairs["sent"].to_numpy(), catalogue.size[item[row]])
        + logs.pairs["unmeasured"].to_numpy() * share[row]
    )
    site_of = np.array([footprint.sites.index(name) for name in logs.sites], dtype=np.int64)
    demand = Demand.from_rows(len(catalogue), item[row], site_of[logs.pairs["site"].to_physical().to_numpy()], requests)
    first, last = logs.urls.select(pl.col("first").min() / SECOND, pl.col("last").max() / SECOND).row(0)
    sized = bool(urls["measured"].any()) or bool((catalogue.size != 1).any() and not grouped)
    span = None if first is None else (first, last)
    peak_factor = span and _peak_factor(logs.minutes, last - first, float(urls["whole"].to_numpy().mean()))
    return Traffic(catalogue, demand, sized, urls, logs.counts, span, peak_factor=peak_factor)


def _peak_factor(minutes: pl.DataFrame, seconds: float, mean_size: float) -> float:
    hours = minutes.group_by(pl.col("minute") // 60, maintain_order=True).agg(pl.sum("sent", "unmeasured"))
    volume = (hours["sent"] + hours["unmeasured"] * mean_size).to_numpy()
    return max(1.0, float(ratio(volume.max(initial=0), volume.sum())) * seconds / 3600)


def _from_table(settings: Settings, footprint: Footprint, notices: Notices) -> Traffic:
    assert settings.demand is not None
    table = read_table(settings.demand, DEMAND_COLUMNS, ["weight"])
    names = table.text("item")
    catalogue, objects = table_catalogue(names.unique(), settings, notices)
    rows = table_rows(table, None if footprint.is_single_cache else footprint.sites)
    demand = Demand.from_rows(len(catalogue), item_indexes(catalogue, names), *rows)
    return table_traffic(table.name, catalogue, demand, objects, notices)


def table_catalogue(
    names: pl.Series, settings: Settings, notices: Notices, *, compact: bool = False
) -> tuple[Catalogue, pl.DataFrame | None]:
    """From the distinct items of a demand table. Also gives `objects`."""
    if unused := [key for key in ("key", "strip", "query", "site_from", "exclude_clients") if getattr(settings, key)]:
        notices.warn(f"{', '.join(unused)}: not used, because the demand comes from a table and not from logs.")
    seen = names.to_frame("item").with_columns(size=pl.lit(None, pl.Float64))
    objects = None if settings.objects is None else read_objects(settings.objects)
    if objects is not None:
        sizes = objects.group_by("item").agg(pl.col("size").sum())
        seen = seen.drop("size").join(sizes, on="item", how="full", coalesce=True)
    # There are no URLs, so rules are tried on the items' names.
    hosts = Hosts(settings)
    seen = seen.with_columns(apply_rules(seen["item"], settings.rules, hosts, notices)["pin"])
    return build_catalogue(seen, settings.items, settings.leases, hosts, notices, compact=compact), objects


def table_rows(table: Table, sites: Names | None) -> tuple[Ints, Floats, Floats | None]:
    """Return each row's site, requests and weight. `sites` is None for a single cache, which takes any name."""
    site = np.zeros(len(table), dtype=np.int64) if sites is None else table.indexes("site", sites)
    weight = np.nan_to_num(table.numbers("weight", blank=True), nan=1.0) if "weight" in table else None
    return site, table.numbers("requests"), weight


def table_traffic(
    name: str, catalogue: Catalogue, demand: Demand, objects: pl.DataFrame | None, notices: Notices
) -> Traffic:
    if not len(demand):
        notices.warn(f"{name} has no requests.")
    return Traffic(catalogue, demand, bool((catalogue.size != 1).any()), objects)
