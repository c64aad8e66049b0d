"""A manager's peers: who lives, what they hold, and the rounds of the latest call.

Every member of a call hears every message that is for it, or else the call is replaced: whoever waits for a member
that is gone calls the rest anew. So no plan rests on a message that only some have had. Each such call is smaller.
"""

import secrets
import threading
import time
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from cachewright.control.node.agreement.messages import Call, Header, Holdings, pack, split_header, unpack, with_header
from cachewright.control.node.peering.channel import Channel, number_of
from cachewright.control.protocol.orders import Orders

_BEATS = 6  # In each span of `silence`.


class SupersededError(Exception):
    """The call has been replaced, or the manager is ending."""


@dataclass
class _Peer:
    heard: float
    reached: float
    life: int | None = None  # Until it is first heard.
    call: Call | None = None
    unsent: deque[tuple[int, bytes]] = field(default_factory=deque)  # Rounds, with this manager's message in each.
    has_news: threading.Event = field(default_factory=threading.Event)


class Team:
    """A thread for each peer sends to it, so that neither a frozen peer nor a long decision looks like silence."""

    def __init__(
        self, orders: Orders, channel: Channel, settled: Call | None, holdings: Mapping[int, frozenset[str]]
    ) -> None:
        """From what it knew before a restart."""
        assert orders.terms is not None
        self._me, self._channel, self._silence = number_of(orders), channel, orders.terms.silence
        self._beat, self._life, now = self._silence / _BEATS, secrets.randbits(62), time.monotonic()
        # Each gets the usual time to be heard from, so that the routes don't all vanish at a restart.
        self._peers = {number: _Peer(now, now) for number in range(len(orders.servers)) if number != self._me}
        self._changed = threading.Condition()
        self._inbox: dict[tuple[int, int], bytes] = {}  # By round and sender.
        self._own_holdings: tuple[frozenset[str], bytes] = frozenset(), b""
        self.call, self.holdings = settled, holdings  # Each is replaced whenever it changes.
        self.messages = self.bytes = 0  # Of all rounds so far.
        self.is_closed = False
        self._senders = [threading.Thread(target=self._keep_telling, args=(n,), daemon=True) for n in self._peers]
        for sender in self._senders:
            sender.start()

    def close(self) -> None:
        with self._changed:
            self.is_closed = True
            self._stir()
        for sender in self._senders:
            sender.join()
        self._channel.close()

    def receive(self, sealed: bytes) -> None:
        sender, payload = self._channel.open(sealed)
        header, body = split_header(payload)
        titles = unpack(Holdings, body).titles if body and header.round is None else None
        with self._changed:
            peer, call = self._peers[sender], header.call
            if header.life != peer.life or not self.is_live(sender):
                peer.has_news.set()
            peer.heard, peer.life, peer.call = time.monotonic(), header.life, call
            if titles is not None and titles != self.holdings.get(sender):
                self.holdings = {**self.holdings, sender: titles}
            if call is not None and call.members.get(self._me) == self._life and self._is_later(call):
                self._join(call)
            if header.round is not None and call == self.call:
                self._inbox[header.round, sender] = body
            self._changed.notify_all()

    def hold(self, titles: frozenset[str]) -> None:
        if not self._own_holdings[1] or titles != self._own_holdings[0]:
            self._own_holdings = titles, pack(Holdings(titles=titles))
            with self._changed:
                self._stir()

    def is_live(self, number: int) -> bool:
        """Whether messages have passed both ways of late."""
        peer = self._peers.get(number)
        return peer is None or time.monotonic() - min(peer.heard, peer.reached) < self._silence

    def present(self) -> dict[int, int] | None:
        """The lives of the live managers; None while some have yet to be heard from or given up."""
        with self._changed:
            live = [number for number in self._peers if self.is_live(number)]
            lives = {number: life for number in live if (life := self._peers[number].life) is not None}
            return lives | {self._me: self._life} if len(lives) == len(live) else None

    def is_divided(self) -> bool:
        """Whether a live manager had no part in the latest call."""
        return any(self.is_live(number) and peer.call != self.call for number, peer in self._peers.items())

    def convene(self, members: dict[int, int], now: float, generation: int) -> None:
        with self._changed:
            known = [call for call in (self.call, *(peer.call for peer in self._peers.values())) if call is not None]
            number = max((call.number for call in known), default=0) + 1
            generation = max(generation, self.call.generation if self.call else 0)
            self._join(Call(number=number, time=now, generation=generation, members=members))

    def withdraw(self, settled: Call | None) -> None:
        """As if it had restarted, so that the others go on without it."""
        with self._changed:
            self._life = secrets.randbits(62)
            self._join(settled)

    def await_call(self, settled: Call | None) -> None:
        """For at most a second."""
        with self._changed:
            self._changed.wait_for(lambda: self.call is not settled or self.is_closed, min(self._beat, 1))

    def tell(self, call: Call, round_: int, body: bytes, listeners: Collection[int]) -> None:
        """This manager's message of the round."""
        with self._changed:
            if self.call is not call:
                raise SupersededError
            self._inbox[round_, self._me] = body
            for number in set(listeners) - {self._me}:
                self._peers[number].unsent.append((round_, body))
                self._peers[number].has_news.set()
                self.messages, self.bytes = self.messages + 1, self.bytes + len(body)

    def hear(self, call: Call, round_: int, speakers: Sequence[int]) -> list[bytes]:
        with self._changed:
            while self.call is call and not self.is_closed:
                if not (missing := [number for number in speakers if (round_, number) not in self._inbox]):
                    return [self._inbox.pop((round_, number)) for number in speakers]
                rest = {number: life for number, life in call.members.items() if not self._has_left(number, life)}
                if rest.keys() >= set(missing):
                    self._changed.wait(min(self._beat, 1))
                else:
                    self.convene(rest, call.time, call.generation)
            raise SupersededError

    def _has_left(self, number: int, life: int) -> bool:
        if (peer := self._peers.get(number)) is None:
            return False
        is_elsewhere = peer.call is not None and self._is_later(peer.call)
        return not self.is_live(number) or peer.life not in (life, None) or is_elsewhere

    def _is_later(self, call: Call) -> bool:
        return self.call is None or call.rank > self.call.rank

    def _join(self, call: Call | None) -> None:
        self.call, self._inbox = call, {}
        for peer in self._peers.values():
            peer.unsent = deque()
        self._stir()

    def _stir(self) -> None:
        self._changed.notify_all()
        for peer in self._peers.values():
            peer.has_news.set()

    def _keep_telling(self, number: int) -> None:
        peer, told = self._peers[number], (0, b"")
        while True:
            with self._changed:
                if self.is_closed:
                    return
                peer.has_news.clear()
                unsent, holdings, round_, body = peer.unsent, (peer.life or 0, self._own_holdings[1]), None, b""
                # Nothing long goes to a peer that may be dead.
                if peer.life is not None and time.monotonic() - peer.heard < self._silence:
                    round_, body = unsent[0] if unsent else (None, holdings[1] if holdings != told else b"")
                header = Header(life=self._life, call=self.call, round=round_)
            if is_taken := self._channel.send(number, with_header(header, body)):
                peer.reached = time.monotonic()
                if round_ is not None:
                    unsent.popleft()
                elif body:
                    told = holdings
            if not (is_taken and body):
                peer.has_news.wait(self._beat)
