"""URLs, `key`, `objects`, `rules` and `items` → the catalogue."""

from collections.abc import Collection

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
from cachewright.scenario.log_warnings import URL_SIZE, traffic


def group_urls(
    urls: pl.DataFrame, key: str | None, objects: TableSource | None, rules: TableSource | None, notices: Notices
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
    if key is not None:
        urls = urls.with_columns(pl.col("item").fill_null(items_by_key(urls["url"], key)))
    if (key is not None or objects is not None) and urls["item"].has_nulls():
        _note_ungrouped(urls, "don't match key" if key is not None else f"aren't in {objects}", notices)
    urls = urls.with_columns(pl.col("item").fill_null(pl.col("url"))).hstack(apply_rules(urls["url"], rules, notices))
    # A title's manifest may be unfit to pin while its segments are fit; it then becomes an item of its own.
    apart = ~pl.col("pin") & pl.col("pin").any().over("item")
    return urls if urls["pin"].all() else urls.with_columns(item=pl.when(apart).then("url").otherwise("item"))


def build_catalogue(
    seen: pl.DataFrame, source: TableSource | None, leased: Collection[str], notices: Notices, *, compact: bool = False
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
    tenants, tenant = _tenants(items, leased)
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


def read_rules(source: TableSource) -> list[tuple[str, str, float | None, bool]]:
    """Each rule's place in the file, its pattern, its ttl, and whether it allows pins."""
    table = read_table(source, ["pattern"], ["ttl", "pin"])
    if "ttl" not in table:
        table.require_column("pin")
    patterns, allowed = table.parsed("pattern", parse_regex), table.parsed("pin", parse_yes_no, blank=True)
    ttl = table.quantities("ttl", parse_duration, blank=True)
    return [(table.place(row), str(patterns[row]), ttl[row], allowed[row] is not False) for row in range(len(table))]


def apply_rules(urls: pl.Series, rules: TableSource | None, notices: Notices) -> pl.DataFrame:
    """Return each URL's `ttl` and `pin`. The first rule that matches a path decides for it."""
    ttl, pin, open_ = np.full(len(urls), np.inf), np.ones(len(urls), dtype=np.bool_), np.ones(len(urls), dtype=np.bool_)
    if rules is not None:
        for place, pattern, seconds, allowed in read_rules(rules):
            matches = host_and_path(urls, pattern)[1].str.contains(pattern).to_numpy()
            if not matches.any():
                notices.note(f"{place}: the pattern {quote(pattern)} matches no path.")
            ttl[matches & open_] = np.inf if seconds is None else seconds
            pin[matches & open_] = allowed
            open_ &= ~matches
    return pl.DataFrame({"ttl": ttl, "pin": pin})


def _tenants(items: pl.DataFrame, leased: Collection[str]) -> tuple[tuple[str, ...], Ints]:
    """An item's tenant is the one in `items`, else its host where a lease has that name."""
    owner = items["tenant"]
    if leased and owner.has_nulls():
        leases = Names(list(leased), "lease")
        host = split_host(items["item"])[0]
        owner = owner.fill_null(host.set(~host.is_in([h for h in host.unique() if leases.find(h) is not None]), None))
    owner = owner.fill_null(NO_TENANT)
    spellings = owner.unique(maintain_order=True).to_list()
    names = Names(sorted(first_spellings(spellings)) or [NO_TENANT], "tenant")
    index = {spelling: names.index(spelling) for spelling in spellings}
    return tuple(names.names), owner.replace_strict(index, return_dtype=pl.Int64).to_numpy()
