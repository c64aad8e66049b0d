"""Logs → a trace, for the replay and the forecasts."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cachewright.errors import InputError, quote, some
from cachewright.forecast.releases import NO_RELEASES, Releases
from cachewright.formats.frame import Frame, TableSource
from cachewright.formats.logs.cache_status import verdict
from cachewright.formats.logs.tally import Tally
from cachewright.formats.logs.thinned import Thinned
from cachewright.formats.logs.timed import OnRead
from cachewright.formats.spill import IN_MEMORY
from cachewright.formats.tables import read_table
from cachewright.formats.time_order import TimeOrder
from cachewright.formats.times import SECOND, TimeReader
from cachewright.model import units
from cachewright.model.arrays import Ints
from cachewright.model.demand import Catalogue
from cachewright.model.notices import Notices
from cachewright.model.trace import Column, Trace, Urls
from cachewright.scenario.catalogue import item_indexes
from cachewright.scenario.demand import Traffic, open_logs, traffic_from_logs
from cachewright.scenario.logs import reported_reader
from cachewright.scenario.network import Footprint
from cachewright.scenario.sampling import sample_of, sample_read, sampled_records
from cachewright.settings.model import Settings


def read_trace(
    settings: Settings,
    share: float | None,
    footprint: Footprint,
    notices: Notices,
    reported: pl.DataFrame | None,
    on_read: OnRead | None,
) -> tuple[Traffic, "Rows", Thinned | None]:
    """The traffic has the catalogue but no demand, since summing every (site, URL) would take more than the trace.

    `share` is that of the URLs to keep; None keeps them all.
    """
    if settings.demand is not None or not (settings.logs or reported is not None):
        raise InputError("A replay or a forecast needs requests with their times. Set logs, not demand.")
    tally, rows = Tally(by_site=False), Rows()
    if settings.logs:
        reader, paths = open_logs(settings, footprint, notices)
        for records in sampled_records(
            reader, paths, tally, sample_of(share, settings.seed), settings.scheduler, on_read
        ):
            rows.add(records)
    if reported is not None:
        reader = reported_reader(settings, footprint.site_rule("column", notices))
        for records in reader.frame_records(Frame("the reported demand", reported), tally.counts):
            rows.add(tally.add(records))
    totals = tally.totals()
    rows.codes = tally.codes
    rows.sites = np.array([footprint.sites.index(name) for name in tally.sites.names], dtype=np.int64)
    thinned = sample_read(totals, share, settings.seed)
    if thinned and len(thinned.minutes) and not len(rows):
        raise InputError(f"A sample of {thinned.share:g} holds none of the logs' URLs. Raise sample.")
    traffic = traffic_from_logs(totals, settings, footprint, notices)
    if (stored := next(iter(totals.counts.thinned.values()), None)) and settings.items is None:
        assert traffic.urls is not None
        assert thinned is not None
        seen = float(traffic.urls.filter(~pl.col("in_objects"))["size"].sum())
        known = len(thinned.bands) and settings.objects is None
        traffic = replace(
            traffic, left_out=(float(thinned.bands["size"].sum()) if known else seen / stored.share) - seen
        )
    return traffic, rows, thinned


class Rows:
    """Records as they come, in narrow columns, on disk once there are many."""

    def __init__(self) -> None:
        self._order = TimeOrder()
        self.sites: Ints = np.zeros(0, dtype=np.int64)  # The site that each `site_code` stands for.
        self.codes: Ints = np.zeros(0, dtype=np.int64)  # The number that stands for each of the logs' URLs.
        self.names = pl.Series("url", [], dtype=pl.String)  # Of the trace's URLs, once there is a trace.
        self._reach = [pl.DataFrame(schema={"code": pl.UInt32, "reach": pl.Float64})]

    def __len__(self) -> int:
        return len(self._order)

    def add(self, records: pl.DataFrame) -> None:
        """They are numbered."""
        if not len(records):
            return
        code = records["url_code"]
        columns = {
            "time": records["time"].to_numpy() / SECOND,
            "site": _narrow(records["site_code"]),
            "url": code.to_numpy(),
        }
        if records["bytes"].count():
            columns["sent"] = _narrow(records["bytes"])
        if records["offset"].count():
            columns["offset"] = _narrow(records["offset"])
            reach = pl.DataFrame({"code": code, "reach": records["offset"] + records["bytes"].fill_null(0)})
            self._reach = [pl.concat([*self._reach, reach.drop_nulls()]).group_by("code").max()]
        if records["cache_status"].count():
            verdicts = {status: verdict(status) for status in records["cache_status"].drop_nulls().unique()}
            columns["logged"] = _narrow(records["cache_status"].replace_strict(verdicts, return_dtype=pl.Int64))
        self._order.add(columns)

    def trace(self, traffic: Traffic, listed: Ints, footprint: Footprint, notices: Notices) -> Trace:
        """`listed` are the items whose URLs are known before they are asked for. Uses the rows up."""
        urls, position = self._urls(traffic, listed)
        order, self._order = self._order, TimeOrder()
        if not order.in_order:
            notices.note(
                "The requests were not in time order, so they are sorted; ties stay in the order of the files."
            )
        trace = trace_of(order, urls, len(footprint.sites.names), url=position, site=self.sites)
        if len(cut_off := trace.active_sites[~footprint.reaches_origin[trace.active_sites]]):
            names = some(footprint.sites.names[site] for site in cut_off)
            raise InputError(
                f"These sites have demand but can't reach the origin: {names}. "
                "Connect them, or add one of their nodes to `origin`."
            )
        return trace

    def _urls(self, traffic: Traffic, listed: Ints) -> tuple[Urls, Ints]:
        """The URLs, and where each code's is among them."""
        assert traffic.urls is not None
        catalogue = traffic.catalogue
        code = pl.Series(self.codes, dtype=pl.UInt32).extend_constant(None, len(traffic.urls) - len(self.codes))
        table = traffic.urls.with_columns(code=code).join(self._reach[0], on="code", how="left", maintain_order="left")
        # Where `items` gives the size of a URL that is its own item, that size holds.
        size = pl.when(pl.col("measured") & (pl.col("item") != pl.col("url"))).then("size").otherwise("whole")
        extent = pl.when(pl.col("total").is_null()).then(pl.max_horizontal(size, "reach")).otherwise(size)
        table = table.select(
            "code",
            "url",
            "ttl",
            item="item_index",
            size=size,
            known=pl.when("in_objects").then(-np.inf).otherwise(pl.col("first") / SECOND),
            extent=pl.when(pl.col("reach").is_null()).then(0.0).otherwise(extent),
        )
        bare = np.flatnonzero(np.bincount(table["item"], minlength=len(catalogue)) == 0)  # Never asked for.
        unseen = pl.DataFrame({"item": bare, "size": catalogue.size[bare]}).with_columns(
            ttl=np.inf, known=np.inf, extent=0.0
        )
        table = pl.concat([table, unseen], how="diagonal_relaxed")
        table = table.with_columns(known=pl.when(pl.col("item").is_in(listed)).then(-np.inf).otherwise("known"))
        table = table.sort("item", "known", maintain_order=True)
        self.names = table["url"]
        position = np.zeros(self.codes.max(initial=0) + 1, dtype=np.int64)
        position[table["code"].drop_nulls().to_numpy()] = table["code"].is_not_null().arg_true().to_numpy()
        columns = (table[name].to_numpy() for name in ("item", "size", "ttl", "known", "extent"))
        return Urls(len(catalogue), *columns), position


def trace_of(order: TimeOrder, urls: Urls, site_count: int, **meanings: Ints) -> Trace:
    """`meanings` say what the numbers of some columns stand for. A small trace is held in memory."""
    spilled = order.columns()
    for name, meaning in meanings.items():
        spilled[name].decode(meaning)
    small = 8 * len(order) <= IN_MEMORY
    columns: dict[str, Column] = {name: column[:] if small else column for name, column in spilled.items()}
    return Trace(urls, site_count, **columns)


def read_releases(source: TableSource | None, catalogue: Catalogue, notices: Notices) -> Releases:
    if source is None:
        return NO_RELEASES
    rows = read_release_table(source)
    item = item_indexes(catalogue, rows["item"])
    if len(unknown := rows["item"].filter(item < 0)):
        notices.warn(
            f"{source}: left out {units.count(len(unknown), 'release')} of unknown size, such as "
            f"{quote(unknown[0])}. List their files in `objects`, or their sizes in `items`."
        )
    known = rows.filter(item >= 0)
    return Releases(item[item >= 0], known["time"].to_numpy(), known["requests"].to_numpy())


def read_release_table(source: TableSource) -> pl.DataFrame:
    table = read_table(source, ["item", "time"], ["requests"])
    time, requests = table.times("time", TimeReader()).to_numpy() / SECOND, table.numbers("requests", blank=True)
    rows = pl.DataFrame({"item": table.text("item"), "time": time, "requests": requests}, nan_to_null=True)
    return rows.filter(table.require_distinct("item", rows["item"] + " " + rows["time"].cast(pl.String), rows))


def _narrow(values: pl.Series) -> NDArray[Any]:
    """In the smallest type that loses nothing, with 0 for null."""
    array = values.fill_null(0).to_numpy()
    if (most := array.max()) < 2**32 and ((whole := array.astype(np.min_scalar_type(int(most)))) == array).all():
        return whole
    return array.astype(np.float64)
