"""The agent's side: it keeps a manager of pins running for as long as its orders have terms."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cachewright.control.node.peering.channel import RefusedError
from cachewright.control.node.peering.listener import Listener
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import AgreementStatus

if TYPE_CHECKING:
    from cachewright.control.node.agreement.manager import PinManager


class Agreement:
    def __init__(self, folder: Path, clock: Callable[[], float]) -> None:
        self._folder, self._clock = folder, clock
        self._manager: PinManager | None = None
        self._listener: Listener | None = None  # It outlasts a manager, since nginx keeps its connections to it.

    @property
    def status(self) -> AgreementStatus | None:
        return self._manager.outcome.status if self._manager and self._manager.outcome else None

    @property
    def problem(self) -> str:
        return self._manager.problem if self._manager else ""

    def follow(self, given: Orders, files: Mapping[str, Mapping[str, int]], unpinnable: Collection[str]) -> Orders:
        """The orders to carry out. `files` are the pins on the disk."""
        if self._manager is not None and not self._manager.can_follow(given):
            manager, self._manager = self._manager, None
            manager.close(forget=given.terms is None)
        if given.terms is None:
            return given
        if self._manager is None:
            # An agent that doesn't plan is spared Numba's memory.
            from cachewright.control.node.agreement.manager import PinManager

            self._listener = self._listener or Listener(self._folder / "planner.sock", self._receive)
            self._manager = PinManager(given, files, self._folder, self._clock)
        return self._manager.follow(given, files, unpinnable)

    def hold(self, titles: Collection[str]) -> None:
        """Those that peers may be sent here for."""
        if self._manager is not None:
            self._manager.team.hold(frozenset(titles))

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()
        if self._manager is not None:
            self._manager.close()

    def _receive(self, body: bytes) -> None:
        if (manager := self._manager) is None:
            raise RefusedError("The managers don't plan here.")
        manager.team.receive(body)
