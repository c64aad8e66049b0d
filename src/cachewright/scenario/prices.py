"""prices.csv: `kind,name,limit,price`."""

from pathlib import Path

import numpy as np
import polars as pl

from cachewright.formats.frame import TableSource
from cachewright.formats.names import Names
from cachewright.formats.tables import read_table
from cachewright.model.bandwidth import Bandwidth
from cachewright.model.notices import Notices
from cachewright.model.prices import Prices
from cachewright.model.problem import Problem

FILE = "prices.csv"
_KINDS = ("cache", "lease", "fill_budget", "link", "egress")
_GIGABIT = 1e9  # Links and egress have their limits in Gb/s, and their prices per Gb/s.


def price_table(problem: Problem, prices: Prices) -> pl.DataFrame:
    counts = [len(prices.cache), len(prices.lease), 1]
    table = {
        "kind": np.repeat(_KINDS[:3], counts),
        "name": [*problem.costs.nodes, *problem.catalogue.tenants, None],
        "limit": np.concatenate([problem.capacity, problem.leases, [problem.fill_budget]]),
        "price": np.concatenate([prices.cache, prices.lease, [prices.fill_budget]]),
    }
    parts = [pl.DataFrame(table)]
    if (bandwidth := problem.bandwidth) is not None and prices.tolls is not None:
        limit, price = bandwidth.capacity / _GIGABIT, prices.tolls * _bytes_per_gigabit(bandwidth)
        rows = pl.DataFrame({"kind": bandwidth.kinds, "name": bandwidth.names, "limit": limit, "price": price})
        parts.append(rows.sort("price", descending=True, maintain_order=True))
    return pl.concat(parts, how="vertical_relaxed").filter(pl.col("price").is_not_nan())


def _bytes_per_gigabit(bandwidth: Bandwidth) -> float:
    return _GIGABIT * bandwidth.max_utilisation / bandwidth.rate_per_byte


def starting_prices(
    source: TableSource | None, previous: TableSource | None, problem: Problem, notices: Notices
) -> Prices | None:
    """Read the prices in `source`, or else those that the run which wrote `previous` left beside it."""
    if source is None and isinstance(previous, Path) and _is_price_file(previous.parent / FILE):
        source = previous.parent / FILE
        notices.note(f"The search starts from the prices in {source}.")
    return None if source is None else _read_prices(source, problem)


def _is_price_file(path: Path) -> bool:
    """An operator's folder may hold a prices.csv of another kind."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(100).strip() == b"kind,name,limit,price"


def _read_prices(source: TableSource, problem: Problem) -> Prices:
    """Prices are only a starting point, so those of caches and tenants that are gone are passed over."""
    table = read_table(source, ["kind", "name", "price"])
    names = Names(problem.costs.nodes, "node"), Names(problem.catalogue.tenants, "tenant"), Names([""], "name")
    prices = [np.full(len(known.names), np.nan) for known in names]
    kinds = table.indexes("kind", Names(_KINDS, "kind"))
    per_gigabit, tolls = {}, None
    for kind, name, price in zip(kinds, table.text("name", blank=True), table.numbers("price"), strict=True):
        if kind >= len(names):
            per_gigabit[_KINDS[kind], name] = price
        elif (index := names[kind].find(name or "")) is not None:
            prices[kind][index] = price
    if (bandwidth := problem.bandwidth) is not None:
        listed = [per_gigabit.get(limit, 0.0) for limit in zip(bandwidth.kinds, bandwidth.names, strict=True)]
        tolls = np.array(listed) / _bytes_per_gigabit(bandwidth)
    return Prices(prices[0], prices[1], float(prices[2][0]), tolls)
