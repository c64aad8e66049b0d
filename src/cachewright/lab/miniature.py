"""A scenario in miniature: plain names for its URLs, and small files that stand for its large ones."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cachewright.control.controller.inventory.deployment import Deployment, read_deployment
from cachewright.control.node.storage.index import BLOCK
from cachewright.control.protocol.orders import Orders
from cachewright.formats.frame import Frame
from cachewright.formats.quantities import Space
from cachewright.model.arrays import NONE
from cachewright.settings.model import Settings
from cachewright.simulation.engine.setup import Setup

_BLOCKS_PER_FILE = 8  # Of a typical file. Fewer would round sizes too coarsely.
_LARGEST_BODY = 64 << 20
_STORED_HEADERS = 1024


class Sent(NamedTuple):
    """A request as the trace has it."""

    time: float
    site: int
    bytes: float
    size: float  # Of its URL.
    offset: float | None  # If it is for a range.


def disk_length(size: float) -> int:
    """A body that, with the headers that nginx stores, fills this much of the disk in whole blocks."""
    return max(1, round(size / BLOCK)) * BLOCK - _STORED_HEADERS


class Miniature:
    """A URL is `tenant.lab/rule/item/file`, by numbers that keep the order of the real names."""

    def __init__(self, setup: Setup, settings: Settings) -> None:
        self._setup, self._settings = setup, settings
        urls, problem = setup.trace.urls, setup.problem
        url = setup.trace.url[:1_000_000]
        asked = np.where(urls.extent[url] > 0, np.minimum(urls.size[url], settings.slice), urls.size[url])
        self.scale = BLOCK / asked[0] if asked.min() == asked.max() else BLOCK * _BLOCKS_PER_FILE / np.median(asked)
        self.scale = float(min(self.scale, _LARGEST_BODY / urls.size[url].max()))
        self.slice = settings.slice
        kinds = np.array([urls.ttl, problem.catalogue.pinnable[urls.item]])
        self._rules, self._rule = np.unique(kinds, axis=1, return_inverse=True)
        self.hosts = [f"t{tenant:04}.lab" for tenant in range(len(problem.leases))]
        homes = problem.costs.home[setup.trace.active_sites]
        self.caches: list[int] = np.union1d(
            np.flatnonzero((problem.capacity > 0) & np.isfinite(problem.costs.fill)), homes
        ).tolist()

    def url(self, url: int | np.integer[Any]) -> str:
        item = self._setup.trace.urls.item[url]
        return f"{self._title(item).replace('/', f'/{self._rule[url]}/')}/{url}"

    def number(self, url: str) -> int:
        return int(url.rpartition("/")[2])

    def length(self, url: int) -> int:
        urls = self._setup.trace.urls
        if urls.extent[url] > self.slice:  # So that its slices end where the real ones do.
            return int(np.ceil(urls.extent[url] / self.slice * disk_length(self.slice * self.scale)))
        return disk_length(urls.size[url] * self.scale)

    def request(self, row: int) -> Sent:
        trace = self._setup.trace
        url = trace.url[row]
        size = float(trace.urls.size[url])
        sent = float(trace.sent[row]) if trace.sent is not None and trace.sent[row] else size
        offset = float(trace.offset[row]) if trace.urls.extent[url] and trace.offset is not None else None
        return Sent(float(trace.time[row]), int(trace.site[row]), sent, size, offset)

    def scaled(self, orders: Orders) -> Orders:
        """The controller plans in the trace's sizes, and the caches hold the small files."""
        update = {
            "capacity": orders.capacity * self.scale,
            "reactive": {pool: space * self.scale for pool, space in orders.reactive.items()},
            "pin_room": {pool: room * self.scale for pool, room in orders.pin_room.items()},
            "slice": disk_length(orders.slice * self.scale),
            "fill_rate": None,  # Time is compressed.
        }
        return orders.model_copy(update=update)

    def deployment(self, origin: str, addresses: list[str]) -> Deployment:
        problem, urls, releases = self._setup.problem, self._setup.trace.urls, self._setup.releases
        assert problem.network is not None
        names, listed = problem.costs.nodes, np.flatnonzero(urls.known == -np.inf)
        tables: dict[str, dict[str, Any]] = {
            "agents": {"node": [names[node] for node in self.caches], "address": addresses},
            "tenants": {"host": self.hosts, "origin": [origin] * len(self.hosts)},
            "nodes": {
                "node": names,
                "capacity": np.where(np.isin(np.arange(len(names)), self.caches), problem.capacity, 0),
                "parent": [None if parent == NONE else names[parent] for parent in problem.costs.parent],
                "egress": [None if np.isnan(rate) else f"{rate:f}bps" for rate in problem.network.egress],
                **dict(zip(("longitude", "latitude"), problem.network.topology.position.T, strict=True)),
            },
            # Real seconds can't stand for the trace's, so nothing expires.
            "rules": {
                "pattern": [f"^/{rule}/" for rule in range(self._rules.shape[1])],
                "pin": ["yes" if pin else "no" for pin in self._rules[1]],
            },
            "objects": {
                "item": list(map(self._title, urls.item[listed])),
                "url": list(map(self.url, listed)),
                "size": urls.size[listed],
            },
            "releases": {
                "item": list(map(self._title, releases.item)),
                "time": releases.time,
                "requests": releases.requests,
            },
        }
        frames = {key: pl.DataFrame(table, nan_to_null=True) for key, table in tables.items()}
        update = {key: Frame(key, frame) if len(frame) else None for key, frame in frames.items()}
        keys: dict[str, Any] = {
            "leases": {
                host: Space(lease) for host, lease in zip(self.hosts, problem.leases, strict=True) if lease < np.inf
            },
            "fill_budget": None if np.isinf(problem.fill_budget) else Space(problem.fill_budget),
            "key": "^/[0-9]+/([0-9]+)/",
            "auth": "public",
            **dict.fromkeys(("capacity", "items", "strip", "query", "site_from", "log_format")),
            "logs": (),
        }
        if self._settings.topology is None:  # One cache, which no table may name.
            keys |= {"nodes": None, "capacity": Space(problem.capacity[0])}
        return read_deployment(self._settings.model_copy(update=update | keys))

    def _title(self, item: int | np.integer[Any]) -> str:
        return f"{self.hosts[self._setup.problem.catalogue.tenant[item]]}/{item:09}"
