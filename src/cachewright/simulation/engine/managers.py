"""The reactive parts of all caches under `cooperative`: each region's managers, and the clock of their messages."""

import copy
from typing import NamedTuple, Self

import numpy as np

from cachewright.cooperation.board import Board
from cachewright.cooperation.bulk import drop_each, mark_each, offer_each, sizes_held
from cachewright.cooperation.eviction import resize
from cachewright.cooperation.exchange import Said
from cachewright.cooperation.holdings import Holdings
from cachewright.model.arrays import NONE, Floats, Ints
from cachewright.routing.ways import Ways
from cachewright.simulation.engine.conditions import Conditions
from cachewright.simulation.engine.cooperating import Members, Rounds, serve_rows
from cachewright.simulation.engine.pieces import Copies, Pieces
from cachewright.simulation.engine.pins import Pins, refresh_each
from cachewright.simulation.engine.serving import Served
from cachewright.simulation.engine.setup import Setup
from cachewright.simulation.storage.digests import Digests
from cachewright.simulation.storage.slots import Memory

BLOOM_FALSE_POSITIVES = 0.01


class Messages(NamedTuple):
    """A broadcast is one message to each other manager of the region."""

    messages: float = 0.0
    message_bytes: float = 0.0
    message_bytes_bloom: float = 0.0  # With the copies gained and lost as Bloom filters.


class _Region:
    def __init__(self, setup: Setup, nodes: Ints) -> None:
        problem, urls, split = setup.problem, setup.trace.urls, setup.planner.split
        manager = np.full(len(problem.capacity) + 1, NONE)
        manager[nodes] = everyone = np.arange(len(nodes))
        anywhere = problem.network is not None and setup.choices.routing == "proxy"
        stops, visited = np.zeros((2, 2 * len(manager)), dtype=np.int64)
        self.members = Members(nodes, manager, anywhere, everyone, stops, visited)
        pieces, pools = np.diff(setup.slicer.start), len(split.entitled)
        self.board = Board.empty(*Conditions.of(setup).distances(nodes), pools, pieces.sum(), urls.item_count)
        self.board.rates.urls["title"] = np.repeat(urls.item, pieces)
        self.board.rates.urls["pool"] = np.repeat(split.pool[problem.catalogue.tenant[urls.item]], pieces)
        self.holdings = Holdings.empty(len(nodes), pools)
        self.rounds = Rounds(setup.choices.sync, np.array([-np.inf]), np.zeros(len(Said._fields)))

    def own(self, node: Ints) -> tuple[Ints, Ints]:
        """Which of these nodes are the region's, and their managers."""
        rows = np.flatnonzero(self.members.manager[node] != NONE)
        return rows, self.members.manager[node[rows]]


class Managers:
    def __init__(self, setup: Setup, informed: "Managers | None" = None) -> None:
        """With empty caches. They know the demand as well as the `informed` managers do."""
        self._setup, self._knows_pins = setup, False
        self._regions = [_Region(setup, np.flatnonzero(setup.region == own)) for own in range(setup.region.max() + 1)]
        if informed is not None:
            for region, other in zip(self._regions, informed._regions, strict=True):
                region.board = region.board._replace(rates=copy.deepcopy(other.board.rates))
        self._refreshed = Memory.empty(1, 0, Digests.empty(0, 0))  # The expired pins that were fetched again.

    def copy(self) -> Self:
        return copy.deepcopy(self, {id(self._setup): self._setup})

    def meet(self, conditions: Conditions) -> None:
        for region in self._regions:
            region.board.set_distances(*conditions.distances(region.members.node))

    def serve(self, ways: Ways, pins: Pins, pieces: Pieces) -> Served:
        count = len(pieces.time)
        served, pin_ready = Served.empty(count), np.full(count, np.inf)
        stray = np.flatnonzero(ways.home[pieces.site] == NONE)  # Their sites reach no cache.
        served.stop[stray] = served.keeper[stray] = ways.start[ways.number[pieces.site[stray], 0] + 1] - 1
        for region in self._regions:
            given = region.members, region.rounds, ways, pins, pieces, served, pin_ready
            done = 0
            while (done := serve_rows(region.board, region.holdings, *given, done)) < count:
                region.holdings = region.holdings.grown()
        if len(rows := np.flatnonzero(pieces.time >= pin_ready + pieces.ttl)):
            self._refreshed = self._refreshed.with_room(len(rows))
            node = ways.stops["node"][served.stop[rows]].astype(np.int64)
            refresh_each(self._refreshed, pieces, rows, node, len(ways.fill), served.refetched)
        return served

    def resize(self, space: Floats, now: float) -> None:
        """`space` is by [node, pool]."""
        for region in self._regions:
            region.holdings = region.holdings.grown()
            for (manager, pool), capacity in np.ndenumerate(space[region.members.node]):
                resize(region.board, region.holdings, manager, pool, capacity, float(now))

    def know_pins(self, pins: Pins) -> None:
        if not len(pins.node) and not self._knows_pins:
            return
        self._knows_pins = bool(len(pins.node))
        pin, piece = self._setup.slicer.of_urls(pins.first_url, pins.end_url)
        for region in self._regions:
            rows, manager = region.own(pins.node[pin])
            region.board.pinned[:] = 0
            mark_each(region.board.pinned, piece[rows], manager, True)

    def copies(self) -> Copies:
        parts = []
        for region in self._regions:
            held = region.holdings.copies[region.holdings.rows()]
            node = np.repeat(region.members.node, region.holdings.stores["count"].sum(axis=1))
            parts.append((node, held["url"].astype(np.int64), held["size"], held["expires"]))
        return Copies(*map(np.concatenate, zip(*parts, strict=True)))

    def offer(self, copies: Copies, now: float) -> None:
        """Files that are on the caches' disks already. Each manager keeps those that are worth their space."""
        for region in self._regions:
            rows, manager = region.own(copies.node)
            given, done = (manager, copies.piece[rows], copies.size[rows], copies.expires[rows], float(now)), 0
            while (done := offer_each(region.board, region.holdings, *given, done)) < len(rows):
                region.holdings = region.holdings.grown()

    def drop(self, node: Ints, piece: Ints) -> None:
        for region in self._regions:
            rows, manager = region.own(node)
            region.holdings = region.holdings.grown()
            drop_each(region.board, region.holdings, manager, piece[rows])

    def held_sizes(self, node: Ints, piece: Ints) -> Floats:
        size = np.zeros(len(node))
        for region in self._regions:
            rows, manager = region.own(node)
            size[rows] = np.nan_to_num(sizes_held(region.holdings, manager, piece[rows]))
        return size

    def take_messages(self) -> Messages:
        """What has been sent since this was last asked."""
        total = np.zeros(len(Messages._fields))
        for region in self._regions:
            (managers, pools), said = region.holdings.stores.shape, Said(*region.rounds.said)
            each = said.messages, said.length(pools), said.length(pools, BLOOM_FALSE_POSITIVES)
            total += (managers - 1) * np.array(each)
            region.rounds.said[:] = 0
        return Messages(*total.tolist())
