"""The strategies that keep to one tactic."""

import math

from cachewright.forecast.registry import forecast_named
from cachewright.model.clock import DAY
from cachewright.planning.step import Outlook
from cachewright.simulation.pieces import Pieces
from cachewright.simulation.setup import Setup, Tactic


class Strategy:
    """On its own, one that never plans."""

    learns = False  # Whether its choices depend on having watched the requests.
    shortfall = ""  # The history that a counted plan's forecast wanted and didn't have.

    def __init__(self, setup: Setup, tactic: Tactic) -> None:
        self.setup, self.tactic = setup, tactic

    def next_replan(self, last: float) -> float:
        """The first time after `last` at which to plan. The first call has minus infinity."""
        return math.inf

    def outlook(self, now: float) -> Outlook:
        raise NotImplementedError

    def watch(self, pieces: Pieces) -> None:
        """Told of requests once they have been served."""

    def choose(self, outlook: Outlook, period: tuple[float, float]) -> Tactic:
        return self.tactic

    def details(self) -> dict[str, float]:
        """What else it has settled on."""
        return {}

    def on_schedule(self, after: float) -> float:
        """Replans are at the opening of the fill window, or midnight, and at each interval from there."""
        setup = self.setup
        anchor = (setup.trace.first // DAY - 1) * DAY + setup.fill_limits.window.opens
        anchor += DAY * (anchor + DAY <= setup.trace.first)
        return anchor + (math.floor((after - anchor) / setup.past.horizon + 1e-9) + 1) * setup.past.horizon

    def next_request(self, since: float) -> float:
        trace = self.setup.trace
        return float(trace.time[index]) if (index := trace.index(since)) < len(trace) else math.inf


class Forecasting(Strategy):
    def __init__(self, setup: Setup, tactic: Tactic, forecast: str) -> None:
        super().__init__(setup, tactic)
        self.forecast = forecast_named(forecast)(setup.past)

    def next_replan(self, last: float) -> float:
        if (news := self.next_request(last)) == math.inf:  # Only a new request gives a reason to plan again.
            return news
        due = self.on_schedule(news)
        # On a trace of hours, the first plan comes as the warm-up ends.
        return min(due, self.setup.counted_from) if last == -math.inf and news < self.setup.counted_from else due

    def outlook(self, now: float) -> Outlook:
        setup = self.setup
        known, expected = setup.trace.urls.known_before(now), self.forecast.at(now)
        if expected.shortfall and now + setup.past.horizon / 2 > setup.counted_from:
            self.shortfall = expected.shortfall
        return Outlook(setup.releases.added_to(expected.traffic, known.size, now, setup.past.horizon), known)


class Foresight(Strategy):
    """A reference that no one could run: it plans with the requests that are about to come."""

    def next_replan(self, last: float) -> float:
        if last == -math.inf:
            return self.setup.trace.first
        coming = self.next_request(self.on_schedule(last))
        return coming if coming == math.inf else self.on_schedule(coming) - self.setup.past.horizon

    def outlook(self, now: float) -> Outlook:
        trace, end = self.setup.trace, self.on_schedule(now)
        return Outlook(trace.traffic(now, end), trace.urls.known_before(end))
