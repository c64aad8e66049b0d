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

from cachewright.control.lab.model import Model
from cachewright.control.lab.origin import body_of
from cachewright.control.lab.pacing import Pacer
from cachewright.control.lab.rig import Rig
from cachewright.model.arrays import NONE
from cachewright.simulation.setup import Setup

_MEMORY, _BYTES_PER_REQUEST = "/dev/shm", 1000  # The lab is quicker off the disk, where its files and logs fit.
_LOOK_EVERY = 8  # Requests.


@dataclass(frozen=True)
class Measured:
    by_period: dict[float, Counter[str]]  # Its requests, hits, cost and fill_cost.
    errors: int
    mean_overshoot: float
    worst_overshoot: float
    fill_problems: list[str]


def run_lab(setup: Setup, model: Model, replans: list[float], on_progress: Callable[[float], None]) -> Measured:
    with ExitStack() as stack:
        needed = 2 * setup.problem.capacity.sum() * model.scale + _BYTES_PER_REQUEST * len(setup.trace) + (256 << 20)
        in_memory = os.access(_MEMORY, os.W_OK) and shutil.disk_usage(_MEMORY).free > needed
        scratch = tempfile.TemporaryDirectory(prefix="cachewright-lab-", dir=_MEMORY if in_memory else None)
        folder = Path(stack.enter_context(scratch))
        return _Lab(setup, model, Rig(model, folder, stack, setup.trace.first)).run(replans, on_progress)


class _Lab:
    def __init__(self, setup: Setup, model: Model, rig: Rig) -> None:
        self._setup, self._model, self._rig = setup, model, rig
        self._by_period: dict[float, Counter[str]] = {}
        self._read: Counter[tuple[int, str]] = Counter()  # How far each log has been read.
        self._pacer = Pacer(rig.reactive_use)

    def run(self, replans: list[float], on_progress: Callable[[float], None]) -> Measured:
        trace, rig, errors, due = self._setup.trace, self._rig, 0, replans[::-1]
        for row in range(len(trace)):
            while due and due[-1] <= trace.time[row]:
                rig.replan(due.pop())
                self._count_fills(rig.now)
            home = int(self._setup.problem.costs.home[trace.site[row]])
            if row % _LOOK_EVERY == 0:
                self._pace(home)
                on_progress(row / len(trace))
            errors += not self._send(row, home)
        rig.stop_serving()
        self._count_requests()
        return Measured(self._by_period, errors, *self._pacer.overshoot(), sorted(rig.fill_problems))

    def _send(self, row: int, home: int) -> bool:
        """The headers have the request's real time and size, for nginx to log."""
        trace, model = self._setup.trace, self._model
        url = int(trace.url[row])
        name, length, size, extent = model.url(url), model.length(url), trace.urls.size[url], trace.urls.extent[url]
        sent = float(trace.sent[row]) if trace.sent is not None and trace.sent[row] else size
        told = {"Time": trace.time[row], "Site": trace.site[row], "Bytes": sent, "Size": size}
        headers, status, body = {f"X-Lab-{key}": str(value) for key, value in told.items()}, 200, body_of(name, length)
        if extent and trace.offset is not None:
            offset = float(trace.offset[row])
            first = min(round(offset / extent * length), length - 1)
            end = min(max(round((offset + sent) / extent * length), first + 1), length)
            headers |= {"Range": f"bytes={first}-{end - 1}", "X-Lab-Range": f"bytes {offset:.0f}-0/{size:.0f}"}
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
                kind, source = _source(entry)
                size = setup.trace.urls.size[self._model.number(entry["url"])]
                cost = size * (setup.between[node, source] if kind == "pin" else self._upward(node, kind, source))
                self._add(now, cost=cost, fill_cost=cost)

    def _count_requests(self) -> None:
        costs, slice_size = self._setup.problem.costs, self._model.slice
        for node, entry in self._new_entries("access.log"):
            site, (kind, source), sent = int(entry["site"]), _source(entry), float(entry["bytes"])
            if kind in ("pin", "refreshed"):
                distance = costs.serve[site, source] + (costs.fill[source] if kind == "refreshed" else 0)
            else:
                distance = costs.serve[site, node] + self._upward(node, kind, source)
            fetched = size = float(entry["content_length"])
            if entry["content_range"]:
                offset = float(entry["content_range"].removeprefix("bytes ").partition("-")[0])
                fetched = (
                    min(np.ceil((offset + sent) / slice_size) * slice_size, size) - offset // slice_size * slice_size
                )
            extra = max(fetched - sent, 0) * (distance - costs.serve[site, node]) * (entry["cache_status"] == "MISS")
            self._add(float(entry["time"]), requests=1, hits=kind in ("pin", "reactive"), cost=sent * distance + extra)

    def _upward(self, node: int, kind: str, source: int) -> float:
        """From a cache to itself, a parent or the origin."""
        fill = self._setup.problem.costs.fill
        return float(fill[node] - (fill[source] if kind == "reactive" else 0))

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


def _source(entry: dict[str, Any]) -> tuple[str, int]:
    kind, _, node = entry["from"].partition("-")
    return kind, int(node or NONE)
