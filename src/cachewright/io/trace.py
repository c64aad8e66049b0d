"""Logs → a trace in memory, for the replay and the forecasts."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cachewright.errors import InputError, quote, some
from cachewright.forecast.releases import NO_RELEASES, Releases
from cachewright.io.catalogue import item_indexes
from cachewright.io.demand import Traffic, open_logs, traffic_from_logs
from cachewright.io.frame import TableSource
from cachewright.io.layout import Layout
from cachewright.io.logs.tally import Tally
from cachewright.io.settings import Settings
from cachewright.io.tables import read_table
from cachewright.io.text import label
from cachewright.io.times import SECOND, TimeReader
from cachewright.model import units
from cachewright.model.arrays import Ints
from cachewright.model.demand import Catalogue
from cachewright.model.notices import Notices
from cachewright.model.trace import Trace, Urls

_STEP = 4_000_000


def read_trace(settings: Settings, layout: Layout, notices: Notices, reported: Path | None) -> tuple[Traffic, "Rows"]:
    """The traffic has the catalogue but no demand, since summing every (site, URL) would take more than the trace."""
    if settings.demand is not None or not (settings.logs or reported):
        raise InputError("A replay or a forecast needs requests with their times. Set logs, not demand.")
    sources = []
    if settings.logs:
        reader, paths = open_logs(settings, layout, notices)
        sources = [(reader, path) for path in paths]
    if reported is not None:  # By real caches, which have named the URLs already.
        named = settings.model_copy(update={"logs": (reported,), "site_from": "column", "query": "keep", "strip": None})
        sources.append((open_logs(named, layout, notices)[0], reported))
    tally, rows = Tally(by_site=False), Rows()
    for reader, path in sources:
        for records in reader.records(path, tally.counts):
            if records["time"].has_nulls():
                raise InputError(f"{label(path)} has no times, which this needs. Name them with --log-field time=NAME.")
            rows.add(tally.add(records), layout)
    totals = tally.totals()
    rows.codes = tally.codes
    return traffic_from_logs(totals, settings, layout, notices), rows


class Rows:
    """Records as they come, in narrow columns."""

    def __init__(self) -> None:
        self._parts: dict[str, list[tuple[int, NDArray[Any]]]] = {}
        self._count = 0
        self.codes: Ints = np.zeros(0, dtype=np.int64)  # The number that stands for each of the logs' URLs.
        self.names = pl.Series("url", [], dtype=pl.String)  # Of the trace's URLs, once there is a trace.
        self._reach = [pl.DataFrame(schema={"code": pl.UInt32, "reach": pl.Float64})]

    def add(self, records: pl.DataFrame, layout: Layout) -> None:
        if not len(records):
            return
        sites = {name: layout.sites.index(name) for name in records["site"].unique()}
        code = records["url"].to_physical()
        columns = {
            "time": records["time"].to_numpy() / SECOND,
            "site": _narrow(records["site"].replace_strict(sites, return_dtype=pl.Int64)),
            "url": code.to_numpy().copy(),
        }
        if records["bytes"].count():
            columns["sent"] = _narrow(records["bytes"])
        if records["offset"].count():
            columns["offset"] = _narrow(records["offset"])
            reach = pl.DataFrame({"code": code, "reach": records["offset"] + records["bytes"].fill_null(0)})
            self._reach = [pl.concat([*self._reach, reach.drop_nulls()]).group_by("code").max()]
        if records["cache_status"].count():
            verdicts = {status: _verdict(status) for status in records["cache_status"].drop_nulls().unique()}
            columns["logged"] = _narrow(records["cache_status"].replace_strict(verdicts, return_dtype=pl.Int64))
        for name, values in columns.items():
            self._parts.setdefault(name, []).append((self._count, values))
        self._count += len(records)

    def trace(self, traffic: Traffic, listed: Ints, layout: Layout, notices: Notices) -> Trace:
        """`listed` are the items whose URLs are known before they are asked for. Uses the rows up."""
        urls, position = self._urls(traffic, listed)
        columns = {name: self._joined(name) for name in list(self._parts)}
        time, url = columns.pop("time"), columns["url"]
        for first in range(0, len(url), _STEP):
            url[first : first + _STEP] = position[url[first : first + _STEP]]
        del url
        if (time[1:] < time[:-1]).any():
            notices.note(
                "The requests were not in time order, so they are sorted; ties stay in the order of the files."
            )
            order = np.argsort(time, kind="stable")
            time.sort()
            for name in columns:
                columns[name] = columns[name][order]
        trace = Trace(urls, len(layout.sites.names), time, **columns)
        if len(cut_off := trace.active_sites[~layout.reaches_origin[trace.active_sites]]):
            raise InputError(
                f"These sites have demand but can't reach the origin: {some(layout.sites.names[s] for s in cut_off)}. "
                "Connect them, or add one of their nodes to `origin`."
            )
        return trace

    def _joined(self, name: str) -> NDArray[Any]:
        parts = self._parts.pop(name)
        joined = np.zeros(self._count, dtype=np.result_type(*{values.dtype for _, values in parts}))
        while parts:
            first, values = parts.pop()
            joined[first : first + len(values)] = values
        return joined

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


def read_releases(source: TableSource | None, catalogue: Catalogue, notices: Notices) -> Releases:
    if source is None:
        return NO_RELEASES
    table = read_table(source, ["item", "time"], ["requests"])
    names = table.text("item")
    item, time = item_indexes(catalogue, names), table.times("time", TimeReader()).to_numpy() / SECOND
    if len(unknown := names.filter(item < 0)):
        notices.warn(
            f"{table.name}: left out {units.count(len(unknown), 'release')} of unknown size, such as "
            f"{quote(unknown[0])}. List their files in `objects`, or their sizes in `items`."
        )
    requests = table.numbers("requests", blank=True)
    rows = pl.DataFrame({"item": item, "time": time, "requests": requests})
    keep = table.require_distinct("item", names + " " + rows["time"].cast(pl.String), rows).to_numpy() & (item >= 0)
    return Releases(item[keep], time[keep], requests[keep])


def _narrow(values: pl.Series) -> NDArray[Any]:
    """In the smallest type that loses nothing, with 0 for null."""
    array = values.fill_null(0).to_numpy()
    if array.max() < 2**32 and (array % 1 == 0).all():
        return array.astype(np.min_scalar_type(int(array.max())))
    return array.astype(np.float64)


def _verdict(status: str) -> int:
    """Of the cache nearest the client, which is the last where several are listed."""
    last = status.upper().rpartition(",")[2]
    if any(word in last for word in ("MISS", "PASS", "EXPIRED", "DYNAMIC", "_MODIFIED")):
        return 1
    return 2 if any(word in last for word in ("HIT", "STALE", "UPDATING", "REVALIDATED", "UNMODIFIED")) else 0
