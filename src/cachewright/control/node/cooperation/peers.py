"""A manager's exchange with the others of its region: news at each sync, and snapshots for those who missed some."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from cachewright.control.node.cooperation.wire import decode, encode
from cachewright.control.node.peering.envelope import RefusedError
from cachewright.control.node.peering.members import Members
from cachewright.control.protocol.orders import Orders
from cachewright.cooperation.manager import Manager
from cachewright.cooperation.messages import Message

_SILENT_SYNCS = 3  # Then a peer's copies are forgotten.
_MOST_WAITING = 100  # Of one peer's messages. More, and they are taken in at once.
_MOST_WAITING_BYTES = 8 << 20  # Of all peers' messages, likewise.
_LONG_MESSAGE = 2 << 20  # Bytes. Sealing copies a message, so few longer ones are sent at once.
_SNAPSHOTS_AT_ONCE = 2  # Each may be tens of megabytes.
_MOST_QUEUED = 3  # For a peer that is slow to take them. It will ask for a snapshot.


@dataclass
class _Outbox:
    needs_snapshot: bool = True
    queued: int = 0
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Peers:
    def __init__(self, manager: Manager, clock: Callable[[], float]) -> None:
        self._manager = manager
        self._clock = clock
        self.members = Members("manager")
        self.known: set[str] = set()  # Those whose snapshot it has, and all their news since.
        self._inbox: list[Message] = []
        self._inbox_bytes = 0
        self._has_own_news = False
        self._outboxes: dict[str, _Outbox] = {}
        self._senders = ThreadPoolExecutor(16)
        self._long_senders = ThreadPoolExecutor(3)
        self.deliveries: set[asyncio.Task[None]] = set()
        self._snapshot: Message | None = None  # It changes only at a sync.
        self._snapshots = asyncio.Semaphore(_SNAPSHOTS_AT_ONCE)
        self.messages_sent = self.bytes_sent = 0

    def follow(self, orders: Orders) -> None:
        """Take the region's members for peers, but for those that are drained or behind with a purge."""
        assert orders.cooperation is not None
        sound = [name for name in orders.cooperation.members if orders.server(name).is_sound]
        self.members.follow(orders, sound, silence=_SILENT_SYNCS * orders.cooperation.sync + 2)
        for name in self._outboxes.keys() - self.members.by_name.keys():
            self._forget(name)
            del self._outboxes[name]
        for name in self.members.by_name.keys() - self._outboxes.keys():
            self._outboxes[name] = _Outbox()
            self._post(name, None)

    def receive(self, body: bytes) -> None:
        if (envelope := self.members.receive(body)) is None:
            raise RefusedError("Its sender is no peer of this cache.")  # Or it would send a snapshot at each sync.
        message, wants_snapshot = decode(envelope.sender, envelope.payload)
        self._inbox.append(message)
        self._inbox_bytes += len(body)
        if message.whole:
            self.known.add(message.sender)
        if wants_snapshot:
            self._outboxes[message.sender].needs_snapshot = True
            self._post(message.sender, None)
        is_full = self._inbox_bytes > _MOST_WAITING_BYTES or len(self._inbox) > _MOST_WAITING * len(self._outboxes)
        if message.whole or is_full:
            self.hear()

    def announce(self, now: float) -> None:
        self.hear()
        news = encode(self._manager.compose(now))
        self._has_own_news = True
        self._snapshot = None
        for name, member in self.members.by_name.items():
            if name in self.known and not member.is_heard:
                self._forget(name)
            self._post(name, news)

    def hear(self) -> None:
        if self._inbox or self._has_own_news:
            incomplete = self._manager.hear(self._inbox, self._clock())
            self._inbox = []
            self._inbox_bytes = 0
            self._has_own_news = False
            self.known -= incomplete
            for name in incomplete:
                self._post(name, None)

    def _forget(self, name: str) -> None:
        self._inbox = [message for message in self._inbox if message.sender != name]
        self._manager.drop_peer(name)
        self.known.discard(name)

    def _post(self, name: str, news: bytes | None) -> None:
        if (outbox := self._outboxes[name]).queued < _MOST_QUEUED:
            outbox.queued += 1
            task = asyncio.create_task(self._deliver(name, outbox, news))
            self.deliveries.add(task)
            task.add_done_callback(self.deliveries.discard)

    async def _deliver(self, name: str, outbox: _Outbox, news: bytes | None) -> None:
        async with outbox.turn:
            is_there = news is None or await self._send(name, news)
            if is_there and (outbox.needs_snapshot or name not in self.known):
                async with self._snapshots:
                    outbox.needs_snapshot = False
                    self._snapshot = self._snapshot or self._manager.snapshot(self._clock())
                    is_there = await self._send(name, encode(self._snapshot, wants_snapshot=name not in self.known))
            outbox.queued -= 1
            # What can't be sent a message can't be sent a miss either.
            if not is_there and self._outboxes.get(name) is outbox:
                outbox.needs_snapshot = True
                if name in self.known:
                    self._forget(name)

    async def _send(self, name: str, payload: bytes) -> bool:
        senders = self._long_senders if len(payload) > _LONG_MESSAGE else self._senders
        taken = await asyncio.get_running_loop().run_in_executor(senders, self.members.send, name, payload)
        self.messages_sent += taken
        self.bytes_sent += taken * len(payload)
        return taken
