"""Where a miss goes next, and whether a file that has come is kept."""

from collections.abc import Callable
from typing import NamedTuple

from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.orders import Orders
from cachewright.cooperation.manager import File, Manager


class Miss(NamedTuple):
    """A miss on its way to the cache that is to keep it. It travels in a header, with labels for the servers."""

    asker: str | None = None
    holder: str | None = None
    relay: str | None = None
    trust: bool = True

    def __str__(self) -> str:
        return ":".join([*(label_of(name) if name else "" for name in self[:3]), f"{self.trust:d}"])


class Decision(NamedTuple):
    step: str  # upward; holder, of a server; pin or relay, of a site.
    target: str = ""
    onward: Miss | None = None
    offer: str = ""  # What nginx is to say back once it has stored the file; nothing if it isn't to.

    def line(self) -> bytes:
        return f"{self.step}\t{self.target}\t{self.onward or ''}\t{self.offer}\n".encode()


class Dispatch:
    def __init__(self, manager: Manager, orders: Orders, clock: Callable[[], float]) -> None:
        assert orders.cooperation is not None
        self._manager = manager
        self._clock = clock
        members = sorted(orders.cooperation.members)
        self._named = {label_of(name).encode(): name for name in members}
        self._site_of = {name: label_of(orders.server(name).site) for name in members}
        self._site = label_of(orders.site)
        self._parents = [label_of(site) for site in orders.parents]
        self._manager_at = {site.encode(): name for name, site in self._site_of.items()}
        self._manager_at[self._site.encode()] = orders.name

    def decide(self, file: File, text: bytes, pin_site: bytes) -> Decision:
        """Decide a miss's next step. `text` is `own` for a client's, and `again` if its holder hadn't the file."""
        if text not in (b"own", b"again"):
            return self._pass_on(file, self._parse(text))
        now = self._clock()
        if trust := text == b"own":
            self._manager.count_miss(file, now)
        pin = self._manager_at.get(pin_site)
        holder, relay = self._manager.route(file, now, pin=pin, trust=trust)
        if pin_site and holder is None:  # The pin is in another region.
            return Decision("pin", pin_site.decode())
        return self._carry(file, Miss(self._manager.name, holder, relay, trust), holder == pin)

    def admit(self, file: File, size: float, offer: bytes, ttl: float, serving_site: bytes) -> bool:
        """Decide on a file that nginx has stored. `offer` is `renewed` if it has replaced a stale copy."""
        now = self._clock()
        copy = file, size, now
        expires = now + ttl
        if offer == b"renewed":
            self._manager.discard([file.url])
            return self._manager.adopt(*copy, expires=expires) or self._manager.admit(*copy, expires=expires)
        text, _, may_evict = offer.partition(b";")
        miss = self._parse(text)
        served_by = self._manager_at.get(serving_site)
        # Unless a nearer cache served it, the relay is taken to have kept it.
        source = miss.relay if miss.relay and served_by == miss.holder else served_by
        return self._manager.admit(
            *copy, expires=expires, asker=miss.asker, source=source, trust=miss.trust, may_evict=may_evict == b"1"
        )

    def _parse(self, text: bytes) -> Miss:
        """Read a miss, passing over the servers that aren't members here, and the text of another release."""
        *labels, trust = text.split(b":")
        if len(labels) != 3:
            return Miss()
        asker, holder, relay = map(self._named.get, labels)
        return Miss(asker, holder, relay, trust == b"1")

    def _pass_on(self, file: File, miss: Miss) -> Decision:
        """Send another cache's miss only upward, or to a holder, which asks no one. So it can't loop."""
        is_ours = miss.relay is not None and self._site_of[miss.relay] == self._site
        if not is_ours and not self._passes_its_relay(miss):
            miss = miss._replace(holder=None, relay=None)
        return self._carry(file, miss, False)

    def _passes_its_relay(self, miss: Miss) -> bool:
        return miss.holder is None and miss.relay is not None and self._site_of[miss.relay] in self._parents

    def _carry(self, file: File, miss: Miss, to_a_pin: bool) -> Decision:
        """Offer the file to each cache up to the relay. The others that it passes keep it only in free space."""
        if miss.relay is not None and self._site_of[miss.relay] != self._site:
            if self._passes_its_relay(miss):
                return Decision("upward", "", miss, f"{miss};1")
            return Decision("relay", self._site_of[miss.relay], miss, f"{miss};1")
        may_evict = miss.relay is not None
        onward = miss._replace(relay=None)
        offer = f"{onward};{may_evict:d}" if may_evict or self._manager.has_space(file.pool) else ""
        if miss.holder is None:
            return Decision("upward", "", onward, offer)
        if to_a_pin:
            return Decision("pin", self._site_of[miss.holder], None, offer)
        return Decision("holder", label_of(miss.holder), None, offer)
