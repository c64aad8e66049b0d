"""One server's orders at one moment, in a form that is cheap to make and to compare with an earlier one."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cachewright.control.protocol.closing import closed, with_private_keys
from cachewright.control.protocol.orders import STANDING, OrderChanges, Orders, Pin
from cachewright.model.arrays import NONE, Bools, Ints
from cachewright.routing.route_table import Holders

_IN_THE_CLEAR = "its keys aren't sent in the clear. Give the controller --tls-cert, and the agent an https URL for it."


class Pins(NamedTuple):
    """A server's part of a generation."""

    identity: str  # The same only for the same pins, the same table of routes, and the same STANDING fields.
    pins: list[Pin]  # With no `peer` or `wait`.
    row: Ints  # Of each in that table.
    planned: Ints  # The node that each is to be loaded from; NONE for the origin.


@dataclass(frozen=True, eq=False)
class CompactOrders:
    head: Orders  # With no pins or routes.
    pins: Pins
    peer: Ints  # Of each pin.
    wait: Bools
    titles: Sequence[str]  # Of the rows of `routes`.
    routes: Holders
    nodes: Sequence[str]  # The names of the numbers in `peer` and `routes`.

    @cached_property
    def etag(self) -> str:
        digest = hashlib.sha256((self.pins.identity + self._changing_head.model_dump_json()).encode())
        for array in (self._routed, self.routes[self._routed], self.peer, self.wait):
            digest.update(array.tobytes())
        return f'"{digest.hexdigest()[:32]}"'

    @cached_property
    def without_keys(self) -> "CompactOrders":
        """These orders for a connection that others could read: the hosts that have private keys are closed."""
        reasons = dict.fromkeys(with_private_keys(self.head), _IN_THE_CLEAR)
        pins = self.pins._replace(identity=f"{self.pins.identity} without keys")
        return replace(self, head=closed(self.head, reasons), pins=pins)

    def whole(self) -> Orders:
        sources = self._sources(np.flatnonzero((self.peer != NONE) | self.wait))
        changes = OrderChanges.model_construct(head=self.head, routes=self._routes(self._routed), sources=sources)
        return changes.applied_to(self.head.model_copy(update={"pins": self.pins.pins}))

    def changes_since(self, earlier: "CompactOrders") -> OrderChanges | None:
        """None if the pins themselves differ."""
        if earlier.pins.identity != self.pins.identity:
            return None
        before = np.pad(earlier.routes, ((0, len(self.routes) - len(earlier.routes)), (0, 0)), constant_values=NONE)
        return OrderChanges.model_construct(
            head=self._changing_head,
            routes=self._routes(np.flatnonzero((before != self.routes).any(axis=1))),
            sources=self._sources(np.flatnonzero((earlier.peer != self.peer) | (earlier.wait != self.wait))),
        )

    @property
    def _changing_head(self) -> Orders:
        return self.head.model_copy(update=STANDING)

    @property
    def _routed(self) -> Ints:
        return np.flatnonzero(self.routes[:, 0] != NONE)

    def _routes(self, rows: Ints) -> dict[str, tuple[str, ...]]:
        counts = (self.routes[rows] != NONE).sum(axis=1).tolist()
        listed = zip(rows.tolist(), self.routes[rows].tolist(), counts, strict=True)
        return {self.titles[row]: tuple(self.nodes[node] for node in nodes[:count]) for row, nodes, count in listed}

    def _sources(self, places: Ints) -> dict[int, tuple[str | None, bool]]:
        listed = zip(places.tolist(), self.peer[places].tolist(), self.wait[places].tolist(), strict=True)
        return {place: (None if peer == NONE else self.nodes[peer], wait) for place, peer, wait in listed}
