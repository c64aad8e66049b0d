"""A planner's peers: what they plan by, what they hold, and the rounds of the latest call.

Every member of a call hears every message that is for it, or else the call is replaced: whoever waits for a member
that is gone calls the rest anew. So no plan rests on a message that only some have had. Each such call is smaller.
Peers with another basis tell their holdings too, but have no part in this one's calls.
"""

import secrets
import threading
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from cachewright.control.node.agreement.messages import Call, Header, Holdings, pack, split_header, unpack, with_header
from cachewright.control.node.peering.members import Member, Members


class SupersededError(Exception):
    """The call has been replaced, or the planner is ending."""


@dataclass
class _Peer:
    member: Member
    said: Header | None = None  # In its last message.
    unsent: deque[tuple[int, bytes]] = field(default_factory=deque)  # Rounds, with this planner's message in each.
    has_news: threading.Event = field(default_factory=threading.Event)


class Team:
    """A thread for each peer sends to it, so that neither a frozen peer nor a long decision looks like silence."""

    def __init__(
        self, members: Members, basis: str, beat: float, settled: Call | None, holdings: Mapping[str, frozenset[str]]
    ) -> None:
        """`settled` and `holdings` are what it knew before. It says that it lives every `beat` seconds."""
        self._members = members
        self._basis = basis
        self._beat = beat
        self._incarnation = secrets.randbits(62)
        self._peers = {name: _Peer(member) for name, member in members.by_name.items()}
        self._changed = threading.Condition()
        self._inbox: dict[tuple[int, str], bytes] = {}  # By round and sender.
        self._own_holdings: tuple[frozenset[str], bytes] = frozenset(), b""
        self.call = settled
        self.holdings = holdings  # Replaced whenever they change.
        self.messages = self.bytes = 0  # Of all rounds so far.
        self.is_closed = False
        self._senders = [threading.Thread(target=self._keep_telling, args=[name], daemon=True) for name in self._peers]
        for sender in self._senders:
            sender.start()

    def close(self) -> None:
        with self._changed:
            self.is_closed = True
            self._wake_all()
        for sender in self._senders:
            sender.join()

    def receive(self, sender: str, payload: bytes) -> None:
        header, body = split_header(payload)
        titles = unpack(Holdings, body).titles if body and header.round is None else None
        with self._changed:
            peer = self._peers[sender]
            if peer.said is None or peer.said.incarnation != header.incarnation or not peer.member.is_reached:
                peer.has_news.set()
            peer.said = header
            if titles is not None and titles != self.holdings.get(sender):
                self.holdings = {**self.holdings, sender: titles}
            call = header.call
            if call is not None and call.members.get(self._members.me) == self._incarnation and self._is_later(call):
                self._join(call)
            if header.round is not None and call == self.call:
                self._inbox[header.round, sender] = body
            self._changed.notify_all()

    def hold(self, titles: frozenset[str]) -> None:
        if not self._own_holdings[1] or titles != self._own_holdings[0]:
            self._own_holdings = titles, pack(Holdings(titles=titles))
            with self._changed:
                self._wake_all()

    def present(self) -> dict[str, int] | None:
        """Return the incarnations of those that can be called; None while some have yet to be heard or given up."""
        if any(peer.said is None and peer.member.is_live for peer in self._peers.values()):
            return None
        return {name: said.incarnation for name, said in self._alike().items()} | {self._members.me: self._incarnation}

    def count_unlike(self) -> int:
        """Count the peers that take its messages, but have another basis or don't know this server."""
        alike = self._alike()
        return sum(peer.member.is_reached and name not in alike for name, peer in self._peers.items())

    def is_divided(self) -> bool:
        """Return whether one that can be called had no part in the latest call."""
        return any(said.call != self.call for said in self._alike().values())

    def convene(self, members: dict[str, int], now: float, generation: int) -> None:
        with self._changed:
            calls = [self.call, *(peer.said.call for peer in self._peers.values() if peer.said)]
            number = max((call.number for call in calls if call), default=0) + 1
            generation = max(generation, self.call.generation if self.call else 0)
            self._join(Call(number=number, time=now, generation=generation, members=members))

    def withdraw(self, settled: Call | None) -> None:
        """Leave the call as if it had restarted, so that the others go on without it."""
        with self._changed:
            self._incarnation = secrets.randbits(62)
            self._join(settled)

    def await_call(self, settled: Call | None) -> None:
        """Wait for a new call, for at most a second."""
        with self._changed:
            self._changed.wait_for(lambda: self.call is not settled or self.is_closed, min(self._beat, 1))

    def tell(self, call: Call, round_: int, body: bytes, listeners: Collection[str]) -> None:
        """Send this planner's message of the round."""
        with self._changed:
            if self.call is not call:
                raise SupersededError
            self._inbox[round_, self._members.me] = body
            for name in self._peers.keys() & listeners:
                self._peers[name].unsent.append((round_, body))
                self._peers[name].has_news.set()
                self.messages += 1
                self.bytes += len(body)

    def hear(self, call: Call, round_: int, speakers: Sequence[str]) -> list[bytes]:
        with self._changed:
            while self.call is call and not self.is_closed:
                if not (missing := [name for name in speakers if (round_, name) not in self._inbox]):
                    return [self._inbox.pop((round_, name)) for name in speakers]
                rest = {name: called for name, called in call.members.items() if not self._has_left(name, called)}
                if rest.keys() >= set(missing):
                    self._changed.wait(min(self._beat, 1))
                else:
                    self.convene(rest, call.time, call.generation)
            raise SupersededError

    def _alike(self) -> dict[str, Header]:
        """Return what each live peer with the same basis has last said."""
        live = {name: peer.said for name, peer in self._peers.items() if peer.member.is_live}
        return {name: said for name, said in live.items() if said and said.basis == self._basis}

    def _has_left(self, name: str, incarnation: int) -> bool:
        if (peer := self._peers.get(name)) is None:
            return False
        said = peer.said
        is_elsewhere = said and (said.incarnation != incarnation or (said.call and self._is_later(said.call)))
        return bool(is_elsewhere) or not peer.member.is_live

    def _is_later(self, call: Call) -> bool:
        return self.call is None or call.rank > self.call.rank

    def _join(self, call: Call | None) -> None:
        self.call = call
        self._inbox = {}
        for peer in self._peers.values():
            peer.unsent = deque()
        self._wake_all()

    def _wake_all(self) -> None:
        self._changed.notify_all()
        for peer in self._peers.values():
            peer.has_news.set()

    def _keep_telling(self, name: str) -> None:
        peer = self._peers[name]
        told = 0, b""  # Which incarnation of the peer has had which holdings.
        while True:
            with self._changed:
                if self.is_closed:
                    return
                peer.has_news.clear()
                unsent = peer.unsent
                holdings = peer.said.incarnation if peer.said else 0, self._own_holdings[1]
                round_, body = unsent[0] if unsent else (None, holdings[1] if holdings != told else b"")
                if not (peer.said and peer.member.is_heard):  # Nothing long goes to a peer that may be dead.
                    round_, body = None, b""
                header = Header(incarnation=self._incarnation, basis=self._basis, call=self.call, round=round_)
            is_taken = self._members.send(name, with_header(header, body))
            if not (is_taken and body):
                peer.has_news.wait(self._beat)
            elif round_ is None:
                told = holdings
            else:
                unsent.popleft()
