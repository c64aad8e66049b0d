"""What the controller knows of one server, and what it has told it."""

from dataclasses import dataclass

from cachewright.control.controller.fleet.edition import Edition
from cachewright.control.protocol.orders import OrderChanges, Orders
from cachewright.control.protocol.reports import Status


@dataclass
class Cache:
    number: int
    node: int
    status: Status
    held: frozenset[str]
    drained: bool
    heard: float
    orders: tuple[object, Edition] | None = None  # What they rest on, and they.
    sent: Edition | None = None  # The last that went to an agent that takes changes.

    def news(self, edition: Edition, has: str, *, takes_changes: bool) -> Orders | OrderChanges | None:
        """What an agent that `has` some version needs of this edition."""
        sent = None
        if takes_changes:
            sent, self.sent = self.sent, edition
        if edition.version == has:
            return None
        changes = edition.changes_since(sent) if sent is not None and sent.version == has else None
        return changes or edition.whole()
