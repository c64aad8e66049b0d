"""The servers that this one exchanges a topic's messages with: who they are, where, and whether they live."""

import time
from collections.abc import Collection
from dataclasses import dataclass, field
from http import HTTPStatus

from cachewright.control.node.peering.envelope import Envelope, RefusedError
from cachewright.control.node.peering.transport import Transport
from cachewright.control.protocol.orders import Orders

_OLDEST, _FURTHEST_AHEAD = 600, 5  # Seconds by which the time on a message may differ from this clock.


@dataclass
class Member:
    """A new one has the usual time to be heard from, so that a restart doesn't take all peers for dead."""

    address: str = ""
    silence: float = 0.0  # After which it counts as gone.
    heard: float = field(default_factory=time.monotonic)
    reached: float = field(default_factory=time.monotonic)
    last_sent: float = 0.0  # The time on its last message, or this clock's if that was earlier.
    sent_ahead: frozenset[float] = frozenset()  # The times after that on messages that were taken.
    refuses: bool = False  # It is there, but takes no message of this topic: it may be of another release.

    @property
    def is_heard(self) -> bool:
        return time.monotonic() - self.heard < self.silence

    @property
    def is_reached(self) -> bool:
        return time.monotonic() - self.reached < self.silence

    @property
    def is_live(self) -> bool:
        return self.is_heard and self.is_reached


class Members:
    """`send` and `receive` may be called from other threads than `follow`."""

    def __init__(self, topic: str) -> None:
        self._topic = topic
        self.transport = Transport(topic)
        self.by_name: dict[str, Member] = {}  # All but this server.

    def follow(self, orders: Orders, names: Collection[str], silence: float) -> None:
        """Make these servers the members. What is known of those that stay is kept."""
        self.me = orders.name
        self._key = f"{orders.message_key} {self._topic}".encode()
        self.transport.follow(orders)
        servers = [server for server in orders.servers if server.name in names and server.name != self.me]
        members = {server.name: self.by_name.get(server.name) or Member() for server in servers}
        for server in servers:
            members[server.name].address = server.address
            members[server.name].silence = silence
        if self.by_name.keys() - members.keys():
            self.transport.close()
        self.by_name = members

    def send(self, name: str, payload: bytes) -> bool:
        """Return whether it was taken. Send a member's messages one at a time: one that is overtaken is refused."""
        if (member := self.by_name.get(name)) is None:
            return False
        status = self.transport.post(member.address, Envelope(self.me, name, time.time(), payload).sealed(self._key))
        member.refuses = status == HTTPStatus.FORBIDDEN
        if status == HTTPStatus.NO_CONTENT:
            member.reached = time.monotonic()
        return status == HTTPStatus.NO_CONTENT

    def receive(self, body: bytes) -> Envelope | None:
        """Open a message. Returns None if its sender is no member, as under another version of the deployment."""
        envelope = Envelope.open(body, self._key)
        now = time.time()
        if envelope.recipient != self.me or not now - _OLDEST <= envelope.time <= now + _FURTHEST_AHEAD:
            raise RefusedError("It is for another server, or the clocks differ.")
        if (member := self.by_name.get(envelope.sender)) is None:
            return None
        if envelope.time <= member.last_sent or envelope.time in member.sent_ahead:
            raise RefusedError("It has been sent before.")
        member.last_sent = max(member.last_sent, min(envelope.time, now))
        member.sent_ahead = frozenset(each for each in (*member.sent_ahead, envelope.time) if each > member.last_sent)
        member.heard = time.monotonic()
        return envelope
