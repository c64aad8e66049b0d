"""One server's planner of pins. In its own thread it counts demand, calls the others when due, and answers calls."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import closing, suppress
from pathlib import Path

from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agreement.basis import Basis
from cachewright.control.node.agreement.demand import OwnDemand, open_state
from cachewright.control.node.agreement.messages import Call, Summary
from cachewright.control.node.agreement.orders import amended
from cachewright.control.node.agreement.problem import Pooled, pose
from cachewright.control.node.agreement.rounds import METHODS, Rounds
from cachewright.control.node.agreement.team import SupersededError, Team
from cachewright.control.node.peering.members import Members
from cachewright.control.protocol.fields import Message
from cachewright.control.protocol.orders import Orders, Pin
from cachewright.control.protocol.reports import AgreementStatus
from cachewright.errors import CachewrightError
from cachewright.model.clock import HOUR

_BEATS = 6  # In each span of `silence`.
_log = logging.getLogger(__name__)


class Outcome(Message):
    basis_digest: str = ""  # Format 2 had none that can be compared.
    call: Call
    pins: tuple[Pin, ...]  # Of the whole site.
    status: AgreementStatus


class Planner:
    """Serves one basis. Its successor takes the pins, the demand and the holdings from the same folder."""

    def __init__(
        self,
        orders: Orders,
        members: Members,
        files: Mapping[str, Mapping[str, int]],
        folder: Path,
        clock: Callable[[], float],
    ) -> None:
        """`files` are the pins on the disk, by title and URL. They stay until there is an agreement."""
        self._orders = orders
        self._members = members
        self._clock = clock
        self._basis = Basis.of(orders)
        self._digest = self._basis.digest()
        self._terms = self._basis.terms
        self._network = self._basis.network()
        self._pinned = frozenset(files)
        self._unpinnable = frozenset[str]()
        self._first_pins = [Pin(title=title, urls=tuple(own), size=sum(own.values())) for title, own in files.items()]
        self._database = open_state(folder)
        self._demand = OwnDemand(self._database, AccessLog(folder / "logs"), orders.naming, self._terms.half_life)
        stored = self._database.get("outcome")
        self.outcome = None if stored is None else Outcome.model_validate_json(stored)
        if self.outcome and not self.outcome.basis_digest:  # An upgrade is no reason to plan anew.
            self._keep(self.outcome.model_copy(update={"basis_digest": self._digest}))
        self._settled = self.outcome.call if self.outcome and self.outcome.basis_digest == self._digest else None
        self._amended: tuple[object, Orders] = (), orders  # What they were made from, and they.
        self._due_since: float | None = None
        self._unlike = 0  # How many peers have another basis.
        self._pause = 0.0  # Before it calls again for the same plan. It doubles, since a fault may last.
        self.problem = ""
        known = self._database.get("holdings", {})
        holdings = {name: frozenset(known[name]) for name in known.keys() & members.by_name.keys()}
        self.team = Team(members, self._digest, self._terms.silence / _BEATS, self._settled, holdings)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def can_follow(self, orders: Orders) -> bool:
        return orders is self._orders or (orders.terms is not None and Basis.of(orders) == self._basis)

    def follow(self, orders: Orders, pinned: Collection[str], unpinnable: Collection[str]) -> Orders:
        """Return the orders with the agreed pins and their routes: the same object, until something changes."""
        self._orders = orders
        self._pinned = frozenset(pinned)
        self._unpinnable = frozenset(unpinnable)
        members = self._members.by_name
        live = {name for name, member in members.items() if member.is_live}
        # One that refuses its messages, as another release does, may be well. Only the controller knows.
        holdings = {
            name: titles for name, titles in self.team.holdings.items() if name in live or not members[name].refuses
        }
        if (inputs := (orders, self.outcome, holdings, live)) != self._amended[0]:
            self._store_holdings()
            pins = self.outcome.pins if self.outcome else self._first_pins
            self._amended = inputs, amended(orders, self._network, pins, holdings, live | {orders.name})
        return self._amended[1]

    def close(self, *, forget: bool = False) -> None:
        """End it. `forget` the pins when the controller takes over."""
        self.team.close()
        self._thread.join()
        with closing(self._database):
            self._store_holdings()
            if forget:
                self._database.put("outcome", None)

    def _store_holdings(self) -> None:
        self._database.put("holdings", {name: list(titles) for name, titles in self.team.holdings.items()})

    def _keep(self, outcome: Outcome) -> None:
        self._database.put("outcome", outcome.model_dump_json())
        self.outcome = outcome

    def _run(self) -> None:
        while not self.team.is_closed:
            try:
                self._demand.catch_up(self._clock())
                self._call_if_due()
                self.team.await_call(self._settled)
                self._agree()
            except Exception as error:  # Whatever it is, the others mustn't be left waiting.
                if not (self.problem or isinstance(error, CachewrightError | OSError)):
                    _log.exception("The planner of pins failed.")
                self.problem = f"It left the agreement on pins, and keeps those that it had: {error}"
                self.team.withdraw(self._settled)
                self._pause_longer()
                self.team.await_call(self._settled)

    def _call_if_due(self) -> None:
        members = self.team.present()
        is_outdated = self._is_outdated()
        is_due = is_outdated or self.problem or self.team.is_divided()
        unlike = self.team.count_unlike()
        if members is None or self.team.call is not self._settled or not is_due or unlike != self._unlike:
            self._unlike = unlike
            self._due_since = None
            return
        self._due_since = self._due_since or time.monotonic()
        pause = 0.0 if is_outdated and not self.problem else self._pause
        if time.monotonic() >= self._due_since + pause + self._wait_for_others(members):
            self.team.convene(members, self._clock(), self._orders.generation)
            self._pause = pause
            if not is_outdated:
                self._pause_longer()

    def _wait_for_others(self, members: Collection[str]) -> float:
        """Return how long to put a call off. The first by name calls, the others only if that fails."""
        turn = self._terms.silence * (self._orders.name != min(members))
        if not self._unlike:
            return turn
        # A change may be on its way to the rest. And a few, as in a trial, see too little demand to plan well.
        return turn + self._terms.silence + self._terms.replan * (len(members) <= self._unlike)

    def _is_outdated(self) -> bool:
        """Return whether a plan is due: as in the replay, at each interval from the fill window's opening."""
        if (call := self._settled) is None or call.generation < self._orders.generation:
            return True
        opens = self._orders.window[0] if self._orders.window else 0
        return (call.time - opens) // self._terms.replan < (self._clock() - opens) // self._terms.replan

    def _pause_longer(self) -> None:
        self._pause = min(max(2 * self._pause, self._terms.silence), HOUR)
        self._due_since = None

    def _agree(self) -> None:
        """Take part in the latest call, or in whichever replaces it."""
        team = self.team
        began, messages, sent = time.monotonic(), team.messages, team.bytes
        calls = 0
        while (call := team.call) is not self._settled and call is not None and not team.is_closed:
            rounds = Rounds(team, call, self._basis, self._orders.name)
            calls += 1
            with suppress(SupersededError):
                pins = self._decide(call, rounds)
                status = AgreementStatus(
                    method=self._terms.method,
                    generation=call.generation,
                    time=call.time,
                    members=len(rounds.region),
                    left_out=rounds.left_out,
                    calls=calls,
                    rounds=rounds.count,
                    messages=team.messages - messages,
                    message_bytes=team.bytes - sent,
                    seconds=time.monotonic() - began,
                    pins=len(pins),
                )
                self._keep(Outcome(basis_digest=self._digest, call=call, pins=pins, status=status))
                self._settled = call
                self._due_since = None
                self.problem = ""

    def _decide(self, call: Call, rounds: Rounds) -> tuple[Pin, ...]:
        members = sorted(call.members)
        summaries = rounds.exchange(Summary, members, self._summary, listeners=members)
        pooled = Pooled(self._basis, rounds.region, zip(members, summaries, strict=True))
        posed = pose(self._basis, self._network, pooled)
        sites = [self._basis.site_of[speaker] for speaker in posed.speakers]
        if self._orders.site not in sites:
            return ()
        return posed.pins(METHODS[self._terms.method](posed, sites.index(self._orders.site), self._terms, rounds))

    def _summary(self) -> Summary:
        now = self._clock()
        self._demand.catch_up(now)
        self._demand.bar(self._unpinnable, now)
        titles = self._demand.titles(now)
        return Summary(
            titles=titles, seconds=self._demand.seconds(now), held=self._pinned, is_drained=self._orders.drained
        )
