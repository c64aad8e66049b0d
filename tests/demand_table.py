"""A synthetic Parquet demand table that counts as large, and a plan of it in parts without a cluster."""

from contextlib import nullcontext

import numpy as np
import polars as pl
import pytest

from cachewright import plan
from cachewright.scenario import demand_parts, part_planning
from cachewright.workers.threads import IN_TURN

ITEMS, ROWS, NODES = 3000, 9000, list("abcdef")


def write_table(monkeypatch):
    """Returns the scenario's keys. Rows are in no order, and some are repeated."""
    monkeypatch.setattr(demand_parts, "PART_ROWS", ROWS // 3)
    rng = np.random.default_rng(0)
    item = (ITEMS * rng.random(ROWS) ** 1.5).astype(int)
    rows = {"site": rng.choice(NODES[1:], ROWS), "item": item.astype(str), "weight": rng.uniform(0.5, 2, ROWS)}
    pl.DataFrame(rows | {"requests": rng.lognormal(0, 1, ROWS) * 1000 / (1 + item) ** 0.8}).write_parquet(
        "demand.parquet"
    )
    links = {"source": list("abcdeb"), "target": list("bcdefe"), "cost": [3, 1, 2, 1, 4, 5], "capacity": ["1Mbps"] * 6}
    network = {"topology": links, "link_cost": "cost", "origin": "a", "origin_cost": 6, "period": "1h"}
    return network | {"demand": "demand.parquet", "capacity": "5%"}


def in_parts(scenario):
    """The tasks run one after another, in this process."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(part_planning, "open_workers", lambda address: nullcontext(IN_TURN))
        return plan(scenario, scheduler="tcp://127.0.0.1:1")
