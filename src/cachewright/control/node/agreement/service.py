"""The agent's side: it keeps a planner of pins running for as long as its orders have terms."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cachewright.control.node.peering.envelope import RefusedError
from cachewright.control.node.peering.listener import Listener
from cachewright.control.node.peering.members import Members
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import AgreementStatus

if TYPE_CHECKING:
    from cachewright.control.node.agreement.planner import Planner


class Agreement:
    def __init__(self, folder: Path, clock: Callable[[], float]) -> None:
        self._folder = folder
        self._clock = clock
        self._planner: Planner | None = None
        # These outlast a planner, so that a change keeps who lives, and nginx's connections.
        self._members = Members("planner")
        self._listener: Listener | None = None

    @property
    def status(self) -> AgreementStatus | None:
        return self._planner.outcome.status if self._planner and self._planner.outcome else None

    @property
    def problem(self) -> str:
        return self._planner.problem if self._planner else ""

    def follow(self, given: Orders, files: Mapping[str, Mapping[str, int]], unpinnable: Collection[str]) -> Orders:
        """Return the orders to carry out. `files` are the pins on the disk."""
        if (planner := self._planner) and not planner.can_follow(given):
            self._planner = None
            planner.close(forget=given.terms is None)
        if given.terms is None:
            return given
        self._members.follow(given, {server.name for server in given.servers}, given.terms.silence)
        if self._planner is None:
            # An agent that doesn't plan is spared Numba's memory.
            from cachewright.control.node.agreement.planner import Planner

            self._listener = self._listener or Listener(self._folder / "planner.sock", self._receive)
            self._planner = Planner(given, self._members, files, self._folder, self._clock)
        return self._planner.follow(given, files, unpinnable)

    def hold(self, titles: Collection[str]) -> None:
        """Tell the peers which titles they may be sent here for. Call it again after each `follow`."""
        if self._planner is not None:
            self._planner.team.hold(frozenset(titles))

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()
        if self._planner is not None:
            self._planner.close()
        self._members.transport.close()

    def _receive(self, body: bytes) -> None:
        if (planner := self._planner) is None:
            raise RefusedError("The agents don't plan here.")
        if envelope := self._members.receive(body):
            planner.team.receive(envelope.sender, envelope.payload)
