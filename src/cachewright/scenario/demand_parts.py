"""A large Parquet `demand` table, read by a cluster's workers and kept by them.

Each task reads a range of the rows and deals them out by a hash of the item, so that a part has all of an item's
demand. The number of parts follows the table's length, so the plan doesn't depend on the workers.
"""

import math
from dataclasses import replace
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from cachewright.formats.frame import TableSource
from cachewright.formats.names import Names
from cachewright.formats.tables import damage_refused, frame_tables, join_tables
from cachewright.formats.text import open_source
from cachewright.model.arrays import Bools, Floats, Ints, totals
from cachewright.model.demand import Catalogue, Demand, NameColumn
from cachewright.model.notices import Notices
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.model.sampling import url_hashes
from cachewright.placement.parts import Part, copies_of
from cachewright.scenario.demand import DEMAND_COLUMNS, table_catalogue, table_rows, table_traffic
from cachewright.scenario.inputs import Inputs, assemble, without_demand
from cachewright.scenario.network import read_footprint
from cachewright.settings.model import Settings
from cachewright.workers.interface import Handle, Workers

PART_ROWS = 1_000_000
_MOST_PARTS = 256  # Dealing the rows out takes the square of this many tasks.


class LargeTable(NamedTuple):
    name: str
    path: Path
    size: int  # In bytes, by which a worker knows that it has the same file.
    rows: int


class UnseenTableError(Exception):
    """A worker doesn't have the table."""


class _Sums(NamedTuple):
    items: pl.Series  # Sorted, as the catalogue is.
    by_item: Floats
    by_site: Floats


class _Read(NamedTuple):
    demand: Demand
    sums: _Sums


def large_table(path: TableSource | None) -> LargeTable | None:
    """The `demand` table, if it is a plain Parquet file of more than one part."""
    if not isinstance(path, Path) or not path.is_file():
        return None
    with path.open("rb") as raw:
        if raw.read(4) != b"PAR1":
            return None
    with open_source(path) as file, damage_refused(file.name):
        rows = file.scan_parquet().select(pl.len()).collect().item() if file.is_parquet else 0
        if rows <= PART_ROWS:
            return None
        first = next(frame_tables(file.name, file.scan_parquet(), DEMAND_COLUMNS, ["weight"], range(1))).rows
    # Numbers that are text take their decimal mark from their whole column.
    numeric = all(first[column].dtype.is_numeric() for column in ("requests", "weight") if column in first)
    return LargeTable(file.name, path.resolve(), path.stat().st_size, rows) if numeric else None


def read_in_parts(table: LargeTable, settings: Settings, workers: Workers) -> tuple[Inputs, list[Part]]:
    """The demand of the inputs has only the table's margins: each item's requests, and each site's."""
    notices = Notices()
    footprint = read_footprint(settings, notices)
    read = _deal(table, None if footprint.is_single_cache else footprint.sites, len(footprint.sites.names), workers)
    sums: list[_Sums] = workers.gather([workers.submit(attrgetter("sums"), own) for own in read])
    catalogue, objects = table_catalogue(pl.concat(own.items for own in sums), settings, notices, compact=True)
    members = [catalogue.names().search_sorted(own.items).to_numpy().astype(np.int64) for own in sums]
    by_item = np.zeros(len(catalogue))
    for items, own in zip(members, sums, strict=True):
        by_item[items] = own.by_item
    margins = _with_margins(by_item, np.sum([own.by_site for own in sums], axis=0))
    inputs = assemble(settings, footprint, table_traffic(table.name, catalogue, margins, objects, notices), notices)
    return inputs, _parts(inputs.problem, read, members, workers)


def _deal(table: LargeTable, sites: Names | None, site_count: int, workers: Workers) -> list[Handle[_Read]]:
    count = min(math.ceil(table.rows / PART_ROWS), _MOST_PARTS)
    ranges = [range(table.rows * number // count, table.rows * (number + 1) // count) for number in range(count)]
    dealt = [workers.submit(_read_range, table, rows, sites, count) for rows in ranges]
    return [
        workers.submit(_join, site_count, *(workers.submit(itemgetter(part), pieces) for pieces in dealt))
        for part in range(count)
    ]


def _read_range(table: LargeTable, rows: range, sites: Names | None, count: int) -> list[pl.DataFrame]:
    if not table.path.is_file() or table.path.stat().st_size != table.size:
        raise UnseenTableError
    frame = pl.scan_parquet(table.path, glob=False)
    own = join_tables(frame_tables(table.name, frame, DEMAND_COLUMNS, ["weight"], rows))
    item, (site, requests, weight) = own.text("item"), table_rows(own, sites)
    columns = {"item": item, "site": site, "requests": requests} | ({} if weight is None else {"weight": weight})
    checked, part = pl.DataFrame(columns), url_hashes(item) % np.uint64(count)
    return [checked.filter(part == number) for number in range(count)]


def _join(site_count: int, *pieces: pl.DataFrame) -> _Read:
    rows = pl.concat(pieces)
    names = rows["item"].unique().sort()
    item = rows["item"].replace_strict(names, np.arange(len(names)), return_dtype=pl.Int64).cast(pl.Int64).to_numpy()
    weight = rows["weight"].to_numpy() if "weight" in rows else None
    demand = Demand.from_rows(len(names), item, rows["site"].to_numpy(), rows["requests"].to_numpy(), weight)
    by_item, by_site = (
        totals(demand.item, demand.requests, len(names)),
        totals(demand.site, demand.requests, site_count),
    )
    return _Read(demand, _Sums(names, by_item, by_site))


def _with_margins(by_item: Floats, by_site: Floats) -> Demand:
    """About a row for each item, by the north-west corner rule. Both margins are true, and no row alone is."""
    items, sites = np.flatnonzero(by_item), np.flatnonzero(by_site)
    requests = by_item[items]
    ends, cuts = np.cumsum(requests), np.cumsum(by_site[sites])[:-1]
    split = np.minimum(np.searchsorted(ends, cuts), len(items) - 1)  # The item in which each site ends.
    last_rows = split + np.arange(len(split))
    items, requests = np.insert(items, split, items[split]), np.insert(requests, split, 0.0)
    ends = np.insert(ends, split, np.minimum(cuts, ends[split]))
    shared = np.union1d(last_rows, last_rows + 1)
    requests[shared] = np.diff(ends, prepend=0)[shared]
    site = sites[np.searchsorted(last_rows, np.arange(len(items)))]
    return Demand(len(by_item), items, site, requests, requests)


def _parts(whole: Problem, read: list[Handle[_Read]], members: list[Ints], workers: Workers) -> list[Part]:
    catalogue, none = whole.catalogue, without_demand()
    bare = replace(none.catalogue, tenants=catalogue.tenants)
    shared = workers.keep(replace(whole, catalogue=bare, demand=none.demand, previous=Placement.of()))
    parts = []
    for own, items in zip(read, members, strict=True):
        traits = catalogue.size[items], catalogue.tenant[items], catalogue.pinnable[items]
        parts.append(Part(workers.submit(_posed, shared, own, *traits, copies_of(items, whole.previous)), items))
    return parts


def _posed(shared: Problem, read: _Read, size: Floats, tenant: Ints, pinnable: Bools, previous: Placement) -> Problem:
    catalogue = Catalogue(NameColumn(read.sums.items), size, shared.catalogue.tenants, tenant, pinnable)
    return replace(shared, catalogue=catalogue, demand=read.demand, previous=previous)
