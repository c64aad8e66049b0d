"""`auto`: runs shadows beside the real caches, and follows the one that has cost least of late.

It starts as `cooperative`. Its reactive shadows cover the demand that moves faster than managers can tell each other.
Where pins may pay, one shadow pins, and has rivals that each differ from it in one setting; a rival that is steadily
cheaper takes its place. The forecast learns its own history.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cachewright.forecast.pooled import Pooled
from cachewright.model.arrays import Floats, ratio
from cachewright.model.clock import DAY
from cachewright.model.trace import by_site
from cachewright.planning.step import Outlook
from cachewright.simulation.engine.conditions import Conditions
from cachewright.simulation.engine.pieces import Pieces
from cachewright.simulation.engine.serving import Served
from cachewright.simulation.engine.setup import DEPLOYABLE, Setup, Tactic
from cachewright.simulation.metrics.counting import COST, COUNTS, FILL_COST, ORIGIN_TRAFFIC
from cachewright.simulation.strategies.base import Forecasting
from cachewright.simulation.strategies.cooperative import lending_tactic, with_releases
from cachewright.simulation.strategies.shadows import Shadow

_KEEPINGS = ("cooperative", "siblings", "lcd", "lru")
_SHARES = (0.05, 0.1, 0.2, 0.4, 0.6, 0.8)
_CHARGES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)
_FADE = 0.9  # What is left of the evidence after each replan.
_QUICK_FADE = 0.5  # Pinning must lead by this shorter memory too, so that it ends soon after the demand changes.
_STEADY = 2.0  # A rival's lead must be this many times the root of its squares: five periods' worth at the least.
_MARGIN = 0.002  # A smaller lead is no reason to change the reactive part.
_ORIGIN_SURCHARGE = 0.25  # In ranking tactics that pin, a byte from the origin costs this much more.
_NIGHT_DISCOUNT = 0.25  # And a fill in the window this much less, since it is off the peak.
_TRIAL = 20  # Pins for caches that managers leave idle are given up after this many replans without a lead.
_TOLERANCE = 0.005  # But pinning ends when its plain cost is this far above the best reactive one.
_PAYBACK = 30.0  # Pinning starts only if its lead would repay the first fill within this many periods.
_FIRST_LOOK, _LOOK_GROWTH = 200, 1.4  # Early on, it also chooses after this many requests, and each time they so grow.


class _Rival:
    def __init__(self, shadow: Shadow) -> None:
        self.shadow, self.lead, self.squares = shadow, 0.0, 0.0

    def compare(self, incumbent: Shadow, weights: Floats) -> None:
        saved = float((incumbent.latest - self.shadow.latest) @ weights)
        self.lead, self.squares = _FADE * self.lead + saved, _FADE**2 * self.squares + saved**2

    def has_won(self) -> bool:
        return self.lead > _STEADY * math.sqrt(self.squares)


class Auto(Forecasting):
    learns = steers = True

    def __init__(self, setup: Setup) -> None:
        deployable = setup.choices.deployable
        keepings = [keeping for keeping in _KEEPINGS if keeping in DEPLOYABLE or not deployable]
        policy = "lru" if deployable else setup.choices.policy
        first, *others = (lending_tactic(setup, keeping, policy) for keeping in keepings)
        super().__init__(setup, first, "pooled")
        # While the real caches follow the first tactic, they are its shadow.
        self._reactive = [Shadow(setup, first, self.caches), *(Shadow(setup, tactic) for tactic in others)]
        self._windowed = setup.fill_limits.window.length < DAY
        # Managers get their copies for free, so beside them a plan seldom repays its fills.
        self._tries_pins = self._windowed
        self._trial = math.inf if self._tries_pins else _TRIAL
        self._best_reactive = self._reactive[0]
        self._pinning: Shadow | None = None
        self._rivals: list[_Rival] = []
        self._pins, self._payback, self._recent_lead = False, _PAYBACK, 0.0

    def next_replan(self, last: float) -> float:
        trace = self.setup.trace
        if (news := self.next_request(last)) == math.inf:
            return news
        due = self.on_schedule(news)
        if news < trace.first + 2 * self.setup.past.horizon:
            enough = max(_FIRST_LOOK, math.ceil(trace.index(last) * _LOOK_GROWTH))
            if enough < len(trace):
                due = min(due, self.next_request(max(float(trace.time[enough]), math.nextafter(news, math.inf))))
        return due

    def meet(self, conditions: Conditions) -> None:
        for caches in {self.caches, *(shadow.caches for shadow in (*self._reactive, *self._planners()))}:
            caches.meet(conditions)

    def watch(self, pieces: Pieces, served: Served) -> None:
        for shadow in (*self._reactive, *self._planners()):
            shadow.watch(pieces, served if shadow.caches is self.caches else None)

    def outlook(self, now: float) -> Outlook:
        setup = self.setup
        if not self._tries_pins and self._trial and now >= setup.trace.first + setup.past.horizon:
            self._tries_pins = self._reactive[0].caches.leaves_space_idle()  # No miss passes them.
        plans = self._tries_pins or len(setup.releases.due(now, setup.past.horizon))
        return super().outlook(now) if plans else self.blank_outlook(now)

    def choose(self, outlook: Outlook, period: tuple[float, float]) -> Tactic:
        weights = self._weights(outlook)
        for rival in self._rivals:
            assert self._pinning is not None
            rival.compare(self._pinning, weights)
        if self._pinning is not None:
            saved = float(self._best_reactive.latest[COST] - self._pinning.latest[COST])
            self._recent_lead = _QUICK_FADE * self._recent_lead + saved
        for shadow in (*self._reactive, *self._planners()):
            shadow.close_period(_FADE)
        cheapest = min(self._reactive, key=_cost)
        if _cost(cheapest) < (1 - _MARGIN) * _cost(self._best_reactive):
            self._best_reactive = cheapest
        if self._tries_pins:
            self._review_pins(outlook, period, weights)
            self._trial -= not self._pins
            if not self._trial:
                self._tries_pins, self._pinning, self._rivals = False, None, []
        followed = self._pinning if self._pins and self._pinning is not None else self._best_reactive
        self._follow(followed, outlook, period)
        return followed.tactic if self._pins else with_releases(followed.tactic, outlook)

    def _follow(self, followed: Shadow, outlook: Outlook, period: tuple[float, float]) -> None:
        real, first = self.caches, self._reactive[0]
        if followed is not first and first.caches is real:
            first.caches = real.copy()
        if followed.tactic.cooperates and not real.tactic.cooperates:
            real.adopt(real.tactic._replace(keeping="cooperative"), period[0], informed=followed.caches)
        if followed is first:
            first.caches = real
        elif len(first.caches.placement):  # Releases, from when it was the real caches.
            first.replan(outlook, period)

    def _review_pins(self, outlook: Outlook, period: tuple[float, float], weights: Floats) -> None:
        pinning = self._climb()
        lead = self._best_reactive.record - pinning.record
        per_period = min((1 - _FADE) * float(lead[COST]), (1 - _QUICK_FADE) * self._recent_lead)
        tolerated = per_period > -_TOLERANCE * (1 - _FADE) * _cost(pinning)
        if self._pins:
            self._pins = tolerated and float(lead @ weights) > 0
            self._payback /= 1 if self._pins else 2  # Each false start makes it warier of the next.
        elif per_period > 0 or (self._windowed and tolerated):
            first_fill = self._best_reactive.branch(pinning.tactic).replan(outlook, period)
            self._pins = (1 - _FADE) * float(lead @ weights) * self._payback > first_fill
        for shadow in self._planners():
            shadow.replan(outlook, period)

    def details(self) -> dict[str, float]:
        assert isinstance(self.forecast, Pooled)
        return {"history": self.forecast.half_life} if self._tries_pins else {}

    def _weights(self, outlook: Outlook) -> Floats:
        """Of tactics that cost about the same, the one that spares the origin is better."""
        traffic, weights = by_site(outlook.traffic), np.zeros(len(COUNTS))
        to_origin = ratio(traffic[traffic > 0] @ self.setup.ways.origin[traffic > 0], traffic.sum())
        weights[COST], weights[ORIGIN_TRAFFIC] = 1, _ORIGIN_SURCHARGE * to_origin
        weights[FILL_COST] = -_NIGHT_DISCOUNT * self._windowed
        return weights

    def _planners(self) -> list[Shadow]:
        return [] if self._pinning is None else [self._pinning, *(rival.shadow for rival in self._rivals)]

    def _climb(self) -> Shadow:
        keeping = self._best_reactive.tactic.keeping
        winners = sorted((rival for rival in self._rivals if rival.has_won()), key=lambda rival: rival.lead)
        if self._pinning is None or (not self._pins and self._pinning.tactic.keeping != keeping):
            # The other shadows cover the reactive end, so the climb starts from mostly pins.
            start = self._best_reactive.tactic._replace(reactive_share=_SHARES[2], fill_charge=_CHARGES[3])
            if start.cooperates and self._windowed:  # Managers use the space as well as pins would.
                start = start._replace(reactive_share=_SHARES[-2], fill_charge=_CHARGES[-1])
            self._pinning = self._best_reactive.branch(start)
        elif winners:
            # Each winner changed one setting; all those changes are taken.
            old = self._pinning.tactic
            changes = {
                name: value
                for winner in winners
                for name, value in winner.shadow.tactic._asdict().items()
                if value != getattr(old, name)
            }
            self._pinning = winners[-1].shadow.branch(old._replace(**changes))
        else:
            return self._pinning
        self._rivals = [_Rival(self._pinning.branch(tactic)) for tactic in self._neighbours(self._pinning.tactic)]
        return self._pinning

    def _neighbours(self, tactic: Tactic) -> Iterator[Tactic]:
        yield from (tactic._replace(reactive_share=share) for share in _beside(tactic.reactive_share, _SHARES))
        yield from (tactic._replace(fill_charge=charge) for charge in _beside(tactic.fill_charge, _CHARGES))


def _cost(shadow: Shadow) -> float:
    return float(shadow.record[COST])


def _beside(value: float, ladder: Sequence[float]) -> list[float]:
    return [step for index, step in enumerate(ladder) if abs(index - ladder.index(value)) == 1]
