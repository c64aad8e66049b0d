"""A manager's exchange with the others of its region: news at each sync, and snapshots for those who missed some."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from cachewright.control.node.cooperation.wire import decode, encode
from cachewright.control.node.peering.channel import Channel, RefusedError
from cachewright.control.protocol.numbered import pool_numbers
from cachewright.control.protocol.orders import Orders
from cachewright.cooperation.manager import Manager
from cachewright.cooperation.messages import Message, check_message

_SILENT_SYNCS = 3  # Then a peer's copies are forgotten.
_MOST_WAITING = 100  # Of one peer's messages. More, and they are taken in at once.
_SNAPSHOTS_AT_ONCE = 2  # Each may be tens of megabytes.
_MOST_QUEUED = 3  # For a peer that is slow to take them. It will ask for a snapshot.


def team_of(orders: Orders) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return what the numbers of managers and of pools stand for. Peers must agree on it."""
    assert orders.cooperation is not None
    return orders.cooperation.members, tuple(sorted(f"{n} {pool}" for pool, n in pool_numbers(orders).items() if pool))


@dataclass
class _Peer:
    server: int
    heard: float = 0.0
    is_known: bool = False  # Whether we have its snapshot, and all its news since.
    needs_snapshot: bool = True
    queued: int = 0
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Peers:
    def __init__(self, manager: Manager, orders: Orders, clock: Callable[[], float]) -> None:
        self._manager, self._clock, self._senders = manager, clock, ThreadPoolExecutor(16)
        self._peers: dict[int, _Peer] = {}  # By their managers' numbers.
        self._inbox: list[Message] = []
        self._has_own_news, self._tasks = False, set[asyncio.Task[None]]()
        self._snapshot: Message | None = None  # It changes only at a sync.
        self._snapshots = asyncio.Semaphore(_SNAPSHOTS_AT_ONCE)
        self._channel = Channel(orders, "manager")
        self.messages_sent = self.bytes_sent = 0
        self.follow(orders)

    def follow(self, orders: Orders) -> None:
        """A drained cache, or one that is behind with a purge, is no peer for now."""
        assert orders.cooperation is not None
        self._cooperation, self._pools = orders.cooperation, len(orders.reactive)
        self._channel.close()
        self._channel = Channel(orders, "manager", repr(team_of(orders)))
        members = {
            number: orders.servers.index(orders.server(name)) for number, name in enumerate(orders.cooperation.members)
        }
        self._numbers = {server: number for number, server in members.items()}
        wanted = {number for number, server in members.items() if orders.servers[server].is_sound} - {self._manager.me}
        for number in self._peers.keys() - wanted:
            self._forget(number)
            del self._peers[number]
        for number in wanted - self._peers.keys():
            self._peers[number] = _Peer(members[number])
            self._post(number, None)

    @property
    def known(self) -> int:
        return sum(peer.is_known for peer in self._peers.values())

    @property
    def expected(self) -> int:
        return len(self._peers)

    def receive(self, body: bytes) -> None:
        server, payload = self._channel.open(body)
        if (number := self._numbers.get(server)) not in self._peers:
            raise RefusedError("Its sender is no peer of this cache.")
        message, wants_snapshot = decode(number, payload)
        check_message(message, len(self._numbers), self._pools)
        peer = self._peers[number]
        peer.heard, peer.is_known = time.monotonic(), peer.is_known or message.whole
        self._inbox.append(message)
        if wants_snapshot:
            peer.needs_snapshot = True
            self._post(number, None)
        if message.whole or len(self._inbox) > _MOST_WAITING * len(self._peers):
            self.hear()

    def announce(self, now: float) -> None:
        self.hear()
        news = encode(self._manager.compose(now))
        self._has_own_news, self._snapshot = True, None
        for number, peer in self._peers.items():
            if peer.is_known and time.monotonic() > peer.heard + _SILENT_SYNCS * self._cooperation.sync + 2:
                self._forget(number)
            self._post(number, news)

    def hear(self) -> None:
        if self._inbox or self._has_own_news:
            messages, self._inbox, self._has_own_news = self._inbox, [], False
            for number in self._manager.hear(messages, self._clock()):
                self._peers[number].is_known = False
                self._post(number, None)

    async def flush(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    def _forget(self, number: int) -> None:
        self._inbox = [message for message in self._inbox if message.sender != number]
        self._manager.drop_peer(number)
        self._peers[number].is_known = False

    def _post(self, number: int, news: bytes | None) -> None:
        if (peer := self._peers[number]).queued < _MOST_QUEUED:
            peer.queued += 1
            task = asyncio.create_task(self._deliver(number, peer, news))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def _deliver(self, number: int, peer: _Peer, news: bytes | None) -> None:
        async with peer.turn:
            is_there = news is None or await self._send(peer, news)
            if is_there and (peer.needs_snapshot or not peer.is_known):
                async with self._snapshots:
                    peer.needs_snapshot = False
                    self._snapshot = self._snapshot or self._manager.snapshot(self._clock())
                    is_there = await self._send(peer, encode(self._snapshot, wants_snapshot=not peer.is_known))
            peer.queued -= 1
            # What can't be sent a message can't be sent a miss either.
            if not is_there and self._peers.get(number) is peer:
                peer.needs_snapshot = True
                if peer.is_known:
                    self._forget(number)

    async def _send(self, peer: _Peer, payload: bytes) -> bool:
        taken = await asyncio.get_running_loop().run_in_executor(
            self._senders, self._channel.send, peer.server, payload
        )
        self.messages_sent += taken
        self.bytes_sent += taken * len(payload)
        return taken
