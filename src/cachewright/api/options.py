"""A scenario's keys → the options of the placement methods."""

import numpy as np
import polars as pl

from cachewright.errors import InputError, quote
from cachewright.io.catalogue import item_indexes
from cachewright.io.frame import TableSource
from cachewright.io.settings import Settings
from cachewright.io.tables import read_table
from cachewright.model import units
from cachewright.model.arrays import NONE, Ints
from cachewright.model.demand import Catalogue
from cachewright.model.notices import Notices
from cachewright.placement.method import Options
from cachewright.placement.registry import method_named

_ONLY_FOR = {
    "bloom": "parallel",
    "coordination": "partial",
    **dict.fromkeys(("clusters", "clustering", "gamma", "base_method"), "clustered"),
}


def method_names(settings: Settings) -> list[str]:
    """Checked, so that a misspelt name fails before the logs are read."""
    names = list(dict.fromkeys(name.strip() for name in settings.method.split(",") if name.strip())) or [""]
    for name in (*names, settings.base_method):
        method_named(name)
    if settings.partition is not None and settings.regions is None:
        raise InputError(f"partition is {settings.partition}, but regions is not set. Say how many, as --regions 4.")
    return names


def options_of(settings: Settings, catalogue: Catalogue, notices: Notices) -> Options:
    names = method_names(settings)
    used = {*names, *([settings.base_method] if "clustered" in names else [])}
    for key in (key for key, method in _ONLY_FOR.items() if key in settings.model_fields_set and method not in used):
        notices.warn(f"{key} is not used: it belongs to the method {_ONLY_FOR[key]}.")
    if "partial" in used and "coordination" not in settings.model_fields_set:
        notices.note(f"coordination is not set: greedy plans {settings.coordination:.0%} of each cache.")
    if "clustered" in used and settings.clusters is None:
        notices.note("clusters is not set: a cluster has about five items.")
    if settings.regions is not None and settings.partition is None:
        notices.note("partition is not set: regions are found by k-medoids.")
    clusters = settings.clusters
    return Options(
        seed=settings.seed,
        gap=settings.gap,
        time_limit=settings.time_limit,
        bloom=settings.bloom,
        coordination=settings.coordination,
        clusters=clusters if isinstance(clusters, int | str | None) else _read_clusters(clusters, catalogue, notices),
        clustering=settings.clustering,
        base_method=settings.base_method,
        gamma=settings.gamma,
        period=settings.replan,
        partition=settings.partition or ("k-medoids" if settings.regions else None),
        regions=settings.regions or 1,
    )


def _read_clusters(source: TableSource, catalogue: Catalogue, notices: Notices) -> Ints:
    table = read_table(source, ["item", "cluster"])
    label = pl.Series("cluster", table.numbers("cluster")).rank("dense").cast(pl.Int64)
    table.require_distinct("item", table.text("item"), label.to_frame())
    item, cluster = item_indexes(catalogue, table.text("item")), np.full(len(catalogue), NONE)
    cluster[item[item >= 0]] = label.to_numpy()[item >= 0]
    if len(loose := np.flatnonzero((cluster == NONE) & catalogue.pinnable)):
        notices.note(
            f"{table.name} doesn't list {units.count(len(loose), 'item')}, such as {quote(catalogue.items[loose[0]])}; "
            "each is a cluster of its own."
        )
    return cluster
