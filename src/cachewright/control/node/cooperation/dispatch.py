"""What nginx tells the manager and asks of it, line by line. The fields are in lua/cachewright/manager.lua."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from cachewright.control.node.cooperation.disk import Disk, Named, disk_size
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import Orders
from cachewright.cooperation.manager import Manager
from cachewright.cooperation.messages import FILE
from cachewright.model.arrays import NONE, ORIGIN


class Errand(NamedTuple):
    """A miss on its way to the cache that is to keep it. Its text goes along in a header. Numbers are managers'."""

    asker: int
    holder: int
    relay: int
    trust: bool

    def __str__(self) -> str:
        return f"{self.asker},{self.holder},{self.relay},{self.trust:d}"

    @classmethod
    def parse(cls, text: bytes) -> Self:
        asker, holder, relay, trust = map(int, text.split(b","))
        return cls(asker, holder, relay, bool(trust))


class Verdict(NamedTuple):
    step: str  # upward; holder, of a server; pin or relay, of a node.
    target: str = ""
    onward: Errand | None = None
    offer: str = ""  # What nginx is to say back once it has stored the file; nothing if it isn't to.

    def line(self) -> bytes:
        return f"{self.step}\t{self.target}\t{self.onward or ''}\t{self.offer}\n".encode()


_UPWARD = Verdict("upward")


class Dispatch:
    def __init__(self, manager: Manager, disk: Disk, orders: Orders, clock: Callable[[], float]) -> None:
        assert orders.cooperation is not None
        self._manager, self._disk, self._clock = manager, disk, clock
        members = [orders.server(name) for name in orders.cooperation.members]
        self._servers = [label_of(server.name) for server in members]
        self._nodes = [label_of(server.site) for server in members]
        self._node, self._parents = label_of(orders.site), [label_of(site) for site in orders.parents]
        self._manager_at = {node: number for number, node in enumerate(self._nodes)} | {self._node: manager.me}

    def answer(self, lines: list[bytes]) -> bytes:
        hit_files, hit_counts, verdicts = [], [], []
        for line in lines:
            kind, *fields, key = line.split(b"\t")
            named = self._disk.name(key)
            if kind == b"miss":
                verdicts.append((named, fields))
            elif named and kind == b"hits":
                hit_files.append(named.file)
                hit_counts.append(int(fields[0]))
            elif named and kind == b"stored":
                self._offer(named, *fields)
        if hit_files:
            self._manager.count(np.repeat(np.array(hit_files, FILE), hit_counts), self._clock())
        return b"".join((self._decide(named, *fields) if named else _UPWARD).line() for named, fields in verdicts)

    def _decide(self, named: Named, errand: bytes, pin_node: bytes) -> Verdict:
        """The errand is `own` for a client's miss, and `again` when its holder turned out not to have the file."""
        manager, now, trust = self._manager, self._clock(), errand == b"own"
        self._disk.forget_if_gone(named)
        if errand not in (b"own", b"again"):
            return self._pass_on(named, errand)
        if trust:
            manager.count_miss(named.file, now)
        pin = self._manager_at.get(pin_node.decode(), ORIGIN) if pin_node else ORIGIN
        holder, relay = manager.route(named.file, now, pin=pin, trust=trust)
        if pin_node and holder == ORIGIN:  # The pin is in another region.
            return Verdict("pin", pin_node.decode())
        return self._carry(named, Errand(manager.me, holder, relay, trust), holder == pin)

    def _pass_on(self, named: Named, text: bytes) -> Verdict:
        try:
            errand = Errand.parse(text)
        except ValueError:
            return _UPWARD
        managers = range(len(self._nodes))
        if errand.asker not in managers or not all(
            each == NONE or each in managers for each in (errand.relay, errand.holder)
        ):
            return _UPWARD
        # It goes only upward from here, or to a holder, which asks no one. So it can't loop.
        is_ours = errand.relay != NONE and self._nodes[errand.relay] == self._node
        if not is_ours and not self._passes_its_relay(errand):
            errand = errand._replace(holder=ORIGIN, relay=NONE)
        return self._carry(named, errand, False)

    def _passes_its_relay(self, errand: Errand) -> bool:
        return errand.holder == ORIGIN and errand.relay != NONE and self._nodes[errand.relay] in self._parents

    def _carry(self, named: Named, errand: Errand, to_a_pin: bool) -> Verdict:
        """Each cache up to the relay is offered the file. The others that it passes keep it only in free space."""
        if errand.relay != NONE and self._nodes[errand.relay] != self._node:
            if self._passes_its_relay(errand):
                return Verdict("upward", "", errand, f"{errand};1")
            return Verdict("relay", self._nodes[errand.relay], errand, f"{errand};1")
        may_evict, onward = errand.relay != NONE, errand._replace(relay=NONE)
        offer = f"{onward};{may_evict:d}" if may_evict or self._manager.has_space(named.file.pool) else ""
        if errand.holder == ORIGIN:
            return Verdict("upward", "", onward, offer)
        if to_a_pin:
            return Verdict("pin", self._nodes[errand.holder], None, offer)
        return Verdict("holder", self._servers[errand.holder], None, offer)

    def _offer(self, named: Named, offer: bytes, length: bytes, ttl: bytes, server_node: bytes) -> None:
        """A file that nginx has stored. `offer` is `renewed` for one that has taken the place of a stale copy."""
        manager, now, is_renewed = self._manager, self._clock(), offer == b"renewed"
        expires, size = now + float(ttl) if ttl else math.inf, disk_size(float(length))
        if is_renewed:
            self._disk.forget([named.file.url])
            is_kept = manager.adopt(named.file, size, now, expires=expires) or manager.admit(
                named.file, size, now, expires=expires
            )
        else:
            text, _, may_evict = offer.partition(b";")
            errand = Errand.parse(text)
            served_by = self._manager_at.get(server_node.decode(), ORIGIN) if server_node else ORIGIN
            # Unless a nearer cache served it, the relay is taken to have kept it.
            has_passed_relay = errand.relay != NONE and served_by == errand.holder
            source = errand.relay if has_passed_relay else served_by
            is_kept = manager.admit(
                named.file,
                size,
                now,
                expires=expires,
                asker=errand.asker,
                source=source,
                trust=errand.trust,
                may_evict=may_evict == b"1",
            )
        self._disk.remove_evicted()
        if is_kept:
            self._disk.keep(named)
        else:
            self._disk.reject(named, replaces=is_renewed)
