"""Sending a trace through the rig, and reading what happened from nginx's own logs."""

import json
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cachewright.control.protocol.fields import label_of
from cachewright.lab.miniature import Miniature
from cachewright.lab.origin import body_of
from cachewright.lab.pacing import Pacer
from cachewright.lab.rig import Rig
from cachewright.model.arrays import NONE
from cachewright.simulation.engine.setup import Setup

_MEMORY, _BYTES_PER_REQUEST = "/dev/shm", 1000  # The lab is quicker off the disk, where its files and logs fit.
_LOOK_EVERY = 8  # Requests.


@dataclass(frozen=True)
class Measured:
    by_period: dict[float, Counter[str]]  # Its requests, hits, cost and fill_cost.
    errors: int
    mean_overshoot: float
    worst_overshoot: float
    fill_problems: list[str]


def run_lab(setup: Setup, miniature: Miniature, replans: list[float], on_progress: Callable[[float], None]) -> Measured:
    with ExitStack() as stack:
        needed = (
            2 * setup.problem.capacity.sum() * miniature.scale + _BYTES_PER_REQUEST * len(setup.trace) + (256 << 20)
        )
        in_memory = os.access(_MEMORY, os.W_OK) and shutil.disk_usage(_MEMORY).free > needed
        scratch = tempfile.TemporaryDirectory(prefix="cachewright-lab-", dir=_MEMORY if in_memory else None)
        folder = Path(stack.enter_context(scratch))
        return _Lab(setup, miniature, Rig(miniature, folder, stack, setup.trace.first)).run(replans, on_progress)


class _Lab:
    def __init__(self, setup: Setup, miniature: Miniature, rig: Rig) -> None:
        self._setup, self._miniature, self._rig = setup, miniature, rig
        self._by_period: dict[float, Counter[str]] = {}
        self._read: Counter[tuple[int, str]] = Counter()  # How far each log has been read.
        self._labelled = {label_of(name): node for node, name in enumerate(setup.problem.costs.nodes)}
        self._pacer = Pacer(rig.reactive_use)

    def run(self, replans: list[float], on_progress: Callable[[float], None]) -> Measured:
        trace, rig, errors, due = self._setup.trace, self._rig, 0, replans[::-1]
        for row in range(len(trace)):
            while due and due[-1] <= trace.time[row]:
                rig.replan(due.pop())
                self._count_fills(rig.clock())
            rig.advance_to(float(trace.time[row]))
            home = int(self._setup.problem.costs.home[trace.site[row]])
            if row % _LOOK_EVERY == 0:
                self._pace(home)
                on_progress(row / len(trace))
            errors += not self._send(row, home)
        rig.stop_serving()
        self._count_requests()
        return Measured(self._by_period, errors, *self._pacer.overshoot(), sorted(rig.fill_problems))

    def _send(self, row: int, home: int) -> bool:
        trace, miniature = self._setup.trace, self._miniature
        url, real = int(trace.url[row]), miniature.request(row)
        name, length = miniature.url(url), miniature.length(url)
        headers, status, body = {"X-Request-ID": str(row)}, 200, body_of(name, length)
        if real.offset is not None:
            extent = trace.urls.extent[url]
            first = min(round(real.offset / extent * length), length - 1)
            end = min(max(round((real.offset + real.bytes) / extent * length), first + 1), length)
            headers["Range"] = f"bytes={first}-{end - 1}"
            status, body = 206, body[first:end]
        return self._rig.get(home, name, headers) == (status, body)

    def _pace(self, node: int) -> None:
        while node != NONE:
            if node in self._rig.agents:
                self._pacer.wait_for(node)
            node = int(self._setup.problem.costs.parent[node])

    def _count_fills(self, now: float) -> None:
        setup = self._setup
        for node, entry in self._new_entries("fill.log"):
            if entry["status"] == "200":
                kind, source = self._source(entry)
                size = setup.trace.urls.size[self._miniature.number(entry["url"])]
                cost = size * (setup.between[node, source] if kind == "pin" else self._upward(node, kind, source))
                self._add(now, cost=cost, fill_cost=cost)

    def _count_requests(self) -> None:
        costs, slice_size = self._setup.problem.costs, self._miniature.slice
        for node, entry in self._new_entries("access.log"):
            time, site, sent, size, offset = self._miniature.request(int(entry["request_id"]))
            kind, source = self._source(entry)
            if kind in ("pin", "refreshed"):
                distance = costs.serve[site, source] + (costs.fill[source] if kind == "refreshed" else 0)
            else:
                distance = costs.serve[site, node] + self._upward(node, kind, source)
            fetched = size
            if offset is not None:
                fetched = (
                    min(np.ceil((offset + sent) / slice_size) * slice_size, size) - offset // slice_size * slice_size
                )
            extra = max(fetched - sent, 0) * (distance - costs.serve[site, node]) * (entry["cache_status"] == "MISS")
            self._add(time, requests=1, hits=kind in ("pin", "reactive"), cost=sent * distance + extra)

    def _upward(self, node: int, kind: str, source: int) -> float:
        """From a cache to itself, a parent, a peer or the origin."""
        costs, above = self._setup.problem.costs, node
        if kind != "reactive":
            return float(costs.fill[node])
        while above not in (source, NONE):
            above = int(costs.parent[above])
        return float(costs.serve[node, source] if above == NONE else costs.fill[node] - costs.fill[source])

    def _add(self, when: float, **amounts: float) -> None:
        if when >= self._setup.counted_from:
            self._by_period.setdefault(when // self._setup.period * self._setup.period, Counter()).update(amounts)

    def _new_entries(self, name: str) -> Iterator[tuple[int, dict[str, Any]]]:
        for node, agent in self._rig.agents.items():
            with (agent.nginx.folder / "logs" / name).open("rb") as log:
                log.seek(self._read[node, name])
                for line in log:
                    self._read[node, name] += len(line)
                    yield node, json.loads(line)

    def _source(self, entry: dict[str, Any]) -> tuple[str, int]:
        kind, _, label = entry["from"].partition("-")
        return kind, self._labelled.get(label, NONE)
