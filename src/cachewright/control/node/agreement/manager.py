"""One server's manager of pins. In its own thread it counts demand, calls the others when due, and answers calls."""

import hashlib
import logging
import threading
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import closing, suppress
from pathlib import Path

from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agreement.demand import OwnDemand, open_state
from cachewright.control.node.agreement.messages import Call, Summary
from cachewright.control.node.agreement.orders import amended
from cachewright.control.node.agreement.problem import Pooled, network_of, pose
from cachewright.control.node.agreement.rounds import METHODS, Rounds
from cachewright.control.node.agreement.team import SupersededError, Team
from cachewright.control.node.peering.channel import Channel, number_of
from cachewright.control.protocol.fields import Message
from cachewright.control.protocol.orders import Orders, Pin
from cachewright.control.protocol.reports import AgreementStatus
from cachewright.errors import CachewrightError
from cachewright.model.clock import HOUR

_log = logging.getLogger(__name__)


class Outcome(Message):
    basis: str  # Of the settings that it was agreed under.
    call: Call
    pins: tuple[Pin, ...]  # Of the whole site.
    status: AgreementStatus


class PinManager:
    def __init__(
        self, orders: Orders, files: Mapping[str, Mapping[str, int]], folder: Path, clock: Callable[[], float]
    ) -> None:
        """`files` are the pins on the disk, by title and URL. They stay until there is an agreement."""
        assert orders.terms is not None
        self._orders, self._terms, self._basis, self._clock = orders, orders.terms, _basis_of(orders), clock
        self._pinned, self._unpinnable = frozenset(files), frozenset[str]()
        self._first_pins = [Pin(title=title, urls=tuple(own), size=sum(own.values())) for title, own in files.items()]
        self._network, self._database = network_of(orders.terms), open_state(folder)
        self._demand = OwnDemand(self._database, AccessLog(folder / "logs"), orders.naming, orders.terms.half_life)
        stored, known = self._database.get("outcome"), self._database.get("holdings", {})
        self.outcome = None if stored is None else Outcome.model_validate_json(stored)
        self._settled = self.outcome.call if self.outcome and self.outcome.basis == self._basis else None
        self._amended: tuple[object, Orders] = (), orders  # What they rest on, and they.
        self._due_since: float | None = None
        self._rest = 0.0  # Before it calls again for the same plan. It doubles, since a fault may last.
        self.problem = ""
        holdings = {n: frozenset(known[each.name]) for n, each in enumerate(orders.servers) if each.name in known}
        self.team = Team(orders, Channel(orders, "planner", self._basis), self._settled, holdings)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def can_follow(self, orders: Orders) -> bool:
        return orders is self._orders or (orders.terms is not None and _basis_of(orders) == self._basis)

    def follow(self, orders: Orders, pinned: Collection[str], unpinnable: Collection[str]) -> Orders:
        """Returns them with the agreed pins and their routes: the same object, until something changes."""
        self._orders, self._pinned = orders, frozenset(pinned)
        self._unpinnable = frozenset(unpinnable)
        outcome, holdings = self.outcome, self.team.holdings
        live = {number for number in range(len(orders.servers)) if self.team.is_live(number)}
        if (basis := (orders, outcome, holdings, live)) != self._amended[0]:
            self._database.put("holdings", {orders.servers[n].name: list(titles) for n, titles in holdings.items()})
            pins = outcome.pins if outcome else self._first_pins
            self._amended = basis, amended(orders, self._network, pins, holdings, live)
        return self._amended[1]

    def close(self, *, forget: bool = False) -> None:
        """`forget` the pins when another planner takes over."""
        self.team.close()
        self._thread.join()
        with closing(self._database):
            if forget:
                self._database.put("outcome", None)

    def _run(self) -> None:
        while not self.team.is_closed:
            try:
                self._demand.catch_up(self._clock())
                self._call_if_due()
                self.team.await_call(self._settled)
                self._agree()
            except Exception as error:  # Whatever it is, the others mustn't be left waiting.
                if not (self.problem or isinstance(error, CachewrightError | OSError)):
                    _log.exception("The manager of pins failed.")
                self.problem = f"It left the agreement on pins, and keeps those that it had: {error}"
                self.team.withdraw(self._settled)
                self._rest_longer()
                self.team.await_call(self._settled)

    def _call_if_due(self) -> None:
        """The first live server calls. The others do so only if that doesn't reach them."""
        members, is_outdated = self.team.present(), self._is_outdated()
        is_due = is_outdated or self.problem or self.team.is_divided()
        if members is None or self.team.call is not self._settled or not is_due:
            self._due_since = None
            return
        self._due_since = self._due_since or time.monotonic()
        rest = 0 if is_outdated and not self.problem else self._rest
        if time.monotonic() >= self._due_since + rest + self._terms.silence * (number_of(self._orders) != min(members)):
            self.team.convene(members, self._clock(), self._orders.generation)
            if not is_outdated:
                self._rest_longer()
            elif not self.problem:
                self._rest = 0.0

    def _is_outdated(self) -> bool:
        """On the replay's schedule: from the opening of the fill window, or midnight, at each interval."""
        if (call := self._settled) is None or call.generation < self._orders.generation:
            return True
        opens, replan = (self._orders.window or (0,))[0], self._terms.replan
        return (call.time - opens) // replan < (self._clock() - opens) // replan

    def _rest_longer(self) -> None:
        self._rest, self._due_since = min(max(2 * self._rest, self._terms.silence), HOUR), None

    def _agree(self) -> None:
        """On the latest call, or on whichever replaces it."""
        team, began, calls = self.team, time.monotonic(), 0
        messages, sent = team.messages, team.bytes
        while (call := team.call) is not self._settled and call is not None and not team.is_closed:
            rounds, calls = Rounds(team, call, self._orders), calls + 1
            with suppress(SupersededError):
                pins = self._decide(call, rounds)
                status = AgreementStatus(
                    method=self._terms.method,
                    generation=call.generation,
                    time=call.time,
                    members=len(rounds.region),
                    left_out=tuple(self._orders.servers[n].name for n in rounds.left_out),
                    calls=calls,
                    rounds=rounds.count,
                    messages=team.messages - messages,
                    message_bytes=team.bytes - sent,
                    seconds=time.monotonic() - began,
                    pins=len(pins),
                )
                outcome = Outcome(basis=self._basis, call=call, pins=pins, status=status)
                self._database.put("outcome", outcome.model_dump_json())
                self.outcome, self._settled, self._due_since, self.problem = outcome, call, None, ""

    def _decide(self, call: Call, rounds: Rounds) -> tuple[Pin, ...]:
        orders, members = self._orders, sorted(call.members)
        summaries = rounds.exchange(Summary, members, self._summary, listeners=members)
        posed = pose(orders, self._network, Pooled(orders, rounds.region, zip(members, summaries, strict=True)))
        sites = [orders.servers[speaker].site for speaker in posed.speakers]
        if orders.site not in sites:
            return ()
        return posed.pins(METHODS[self._terms.method](posed, sites.index(orders.site), self._terms, rounds))

    def _summary(self) -> Summary:
        demand, now = self._demand, self._clock()
        demand.catch_up(now)
        demand.bar(self._unpinnable, now)
        held, is_drained = self._pinned, self._orders.drained
        return Summary(titles=demand.titles(now), seconds=demand.seconds(now), held=held, is_drained=is_drained)


def _basis_of(orders: Orders) -> str:
    """All that managers must have in common to understand each other."""
    assert orders.terms is not None
    shared = (
        orders.terms.model_dump_json(exclude_defaults=True),
        orders.naming.model_dump_json(exclude_defaults=True),
        sorted(tenant.name for tenant in orders.tenants),
        [(server.name, server.site, server.address) for server in orders.servers],
        orders.message_key,
        orders.peer_tls and orders.peer_tls.certificate,
    )
    return hashlib.sha256(repr(shared).encode()).hexdigest()
