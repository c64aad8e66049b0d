"""URLs, `key`, `objects`, `rules` and `items` → the catalogue."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from cachewright.errors import quote, some
from cachewright.formats.frame import TableSource
from cachewright.formats.logs.urls import host_and_path, items_by_key, parse_regex, split_host
from cachewright.formats.names import Names, first_spellings, fold
from cachewright.formats.quantities import parse_duration, parse_size, parse_yes_no
from cachewright.formats.tables import read_table
from cachewright.model import units
from cachewright.model.arrays import Ints
from cachewright.model.demand import NO_TENANT, Catalogue, NameColumn
from cachewright.model.notices import Notices
from cachewright.model.tenant import canonical_host
from cachewright.scenario.hosts import Hosts, plain_host
from cachewright.scenario.log_warnings import URL_SIZE, traffic


class RuleRow(NamedTuple):
    place: str
    host: str | None  # The only one that it is for.
    pattern: str
    ttl: float | None
    pin: bool


def group_urls(
    urls: pl.DataFrame, hosts: Hosts, objects: TableSource | None, rules: TableSource | None, notices: Notices
) -> pl.DataFrame:
    """The logs' URLs in their order, then those only in `objects`, each with its `item`, `size`, `ttl` and `pin`."""
    urls = urls.with_columns(
        item=pl.lit(None, pl.String),
        size=URL_SIZE,
        measured=pl.coalesce("total", "largest").is_not_null(),
        in_objects=False,
    )
    if objects is not None:
        listed = read_objects(objects)
        urls = urls.join(listed, on="url", how="full", coalesce=True, suffix="_listed", maintain_order="left_right")
        urls = urls.with_columns(
            pl.col("sent", "unmeasured", "lines").fill_null(0),
            item="item_listed",
            in_objects=pl.col("item_listed").is_not_null(),
            size=pl.coalesce("size_listed", "size"),
            measured=pl.col("measured") | pl.col("size_listed").is_not_null(),
        ).drop("item_listed", "size_listed")
    if keys := hosts.keys:
        urls = urls.with_columns(pl.col("item").fill_null(items_by_key(urls["url"], keys)))
    if (keys.usual is not None or objects is not None) and urls["item"].has_nulls():
        _note_ungrouped(urls, "don't match key" if keys else f"aren't in {objects}", notices)
    urls = urls.with_columns(pl.col("item").fill_null(pl.col("url")))
    urls = urls.hstack(apply_rules(urls["url"], rules, hosts, notices))
    # A title's manifest may be unfit to pin while its segments are fit; it then becomes an item of its own.
    apart = ~pl.col("pin") & pl.col("pin").any().over("item")
    return urls if urls["pin"].all() else urls.with_columns(item=pl.when(apart).then("url").otherwise("item"))


def build_catalogue(
    seen: pl.DataFrame,
    source: TableSource | None,
    leased: Collection[str],
    hosts: Hosts,
    notices: Notices,
    *,
    compact: bool = False,
) -> Catalogue:
    """`seen` has a row for each item of the demand: `item`, `size` (null if unknown) and `pin`.

    `source` is the table `items`, and `leased` are the names that have a lease.
    """
    items = seen.with_columns(tenant=pl.lit(None, pl.String))
    if source is not None:
        listed = _read_items(source)
        if len(unlisted := seen.join(listed, on="item", how="anti").sort("item")):
            notices.note(
                f"{source} doesn't list {units.count(len(unlisted), 'item')} of the demand, such as "
                f"{quote(unlisted['item'][0])}."
            )
        items = listed.join(seen, on="item", how="full", coalesce=True, suffix="_seen")
        items = items.select("item", "tenant", pl.col("pin").fill_null(True), size=pl.coalesce("size", "size_seen"))
    if not items["size"].count() and len(items):
        notices.note("No sizes are given: every item has size 1, so a capacity is a number of items.")
    elif len(unsized := items.filter(pl.col("size").is_null())["item"].sort()):
        notices.warn(f"These items have no known size, and count as 1: {some(unsized)}. Give each a size in `items`.")
    items = items.sort("item")  # By name, so that the order of rows and files doesn't move a tie.
    tenants, tenant = _tenants(items, leased, hosts.tenant_of)
    size, pinnable = items["size"].fill_null(1.0).to_numpy(), items["pin"].to_numpy()
    names = NameColumn(items["item"]) if compact else items["item"].to_list()
    return Catalogue(names, size, tenants, tenant, pinnable)


def item_indexes(catalogue: Catalogue, names: pl.Series) -> Ints:
    """-1 for a name that isn't in the catalogue."""
    known = pl.DataFrame({"item": catalogue.names()}).with_row_index("index")
    found = names.to_frame("item").join(known, on="item", how="left", maintain_order="left")
    return found["index"].cast(pl.Int64).fill_null(-1).to_numpy()


def read_objects(source: TableSource) -> pl.DataFrame:
    table = read_table(source, ["item", "url", "size"])
    # Logs give a URL no scheme.
    url = table.text("url").str.replace(r"^https?://", "")
    objects = pl.DataFrame({"url": url, "item": table.text("item"), "size": table.numbers("size", parse_size)})
    return objects.filter(table.require_distinct("url", url, objects))


def _read_items(source: TableSource) -> pl.DataFrame:
    table = read_table(source, ["item"], ["size", "tenant"])
    if "tenant" not in table:
        table.require_column("size")
    size = table.numbers("size", parse_size, blank="tenant" in table)
    columns = {"item": table.text("item"), "size": size, "tenant": table.text("tenant", blank=True)}
    items = pl.DataFrame(columns, nan_to_null=True)
    if len(items) > 2 and fold(items["item"][-1]) in ("total", "sum") and np.isclose(size[-1], np.nansum(size[:-1])):
        table.refuse(len(items) - 1, "item", "has the size of all the others together. Remove the row of totals")
    return items.filter(table.require_distinct("item", items["item"], items))


def _note_ungrouped(urls: pl.DataFrame, reason: str, notices: Notices) -> None:
    loose = urls.filter(pl.col("item").is_null())
    volume = traffic(pl.col("size")).sum()
    share = loose.select(volume).item() / max(urls.select(volume).item(), 1e-300)
    (notices.warn if share > 0.5 else notices.note)(
        f"URLs that {reason} are their own items: {len(loose):,}, with {units.percent(share)} of the traffic, "
        f"such as {quote(loose['url'][0])}."
    )


def read_rules(source: TableSource, hosts: Hosts) -> list[RuleRow]:
    table = read_table(source, ["pattern"], ["host", "ttl", "pin"])
    if "ttl" not in table:
        table.require_column("pin")
    patterns, allowed = table.parsed("pattern", parse_regex), table.parsed("pin", parse_yes_no, blank=True)
    ttl = table.quantities("ttl", parse_duration, blank=True)
    named = table.parsed("host", plain_host, blank=True)
    host = [name and (canonical_host(name, hosts.by_any_name) or name) for name in named]
    return [
        RuleRow(table.place(row), host[row], str(patterns[row]), ttl[row], allowed[row] is not False)
        for row in range(len(table))
    ]


def apply_rules(urls: pl.Series, rules: TableSource | None, hosts: Hosts, notices: Notices) -> pl.DataFrame:
    """Return each URL's `ttl` and `pin`. The first rule that matches its host and path decides for it."""
    ttl, pin, open_ = np.full(len(urls), np.inf), np.ones(len(urls), dtype=np.bool_), np.ones(len(urls), dtype=np.bool_)
    for rule in () if rules is None else read_rules(rules, hosts):
        rows = (
            np.arange(len(urls)) if rule.host is None else urls.str.starts_with(f"{rule.host}/").arg_true().to_numpy()
        )
        rows = rows[host_and_path(urls.gather(rows), rule.pattern)[1].str.contains(rule.pattern).to_numpy()]
        if not len(rows):
            notices.note(f"{rule.place}: the pattern {quote(rule.pattern)} matches no path.")
        rows = rows[open_[rows]]
        ttl[rows] = np.inf if rule.ttl is None else rule.ttl
        pin[rows] = rule.pin
        open_[rows] = False
    return pl.DataFrame({"ttl": ttl, "pin": pin})


def _tenants(
    items: pl.DataFrame, leased: Collection[str], tenant_of: Mapping[str, str]
) -> tuple[tuple[str, ...], Ints]:
    """An item's tenant is the one in `items`, else its host's in `tenants`, else its host if that has a lease."""
    owner = items["tenant"]
    if (leased or tenant_of) and owner.has_nulls():
        leases = Names(list(leased), "lease")
        host = split_host(items["item"])[0]
        owners = {name: name for name in host.unique() if leases.find(name) is not None} | dict(tenant_of)
        owner = owner.fill_null(host.replace_strict(owners, default=None, return_dtype=pl.String))
    owner = owner.fill_null(NO_TENANT)
    spellings = owner.unique(maintain_order=True).to_list()
    names = Names(sorted(first_spellings(spellings)) or [NO_TENANT], "tenant")
    index = {spelling: names.index(spelling) for spelling in spellings}
    return tuple(names.names), owner.replace_strict(index, return_dtype=pl.Int64).to_numpy()
