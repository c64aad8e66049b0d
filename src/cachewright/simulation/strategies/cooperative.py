"""`cooperative`: each cache's manager keeps what saves the network most. Only known releases are loaded ahead."""

from cachewright.planning.step import Outlook
from cachewright.simulation.engine.setup import Setup, Tactic
from cachewright.simulation.strategies.base import Forecasting, Strategy

_BESIDE_RELEASES = 0.5  # The least share of each cache that stays reactive. It also gets what the pins leave.


def cooperative(setup: Setup) -> Strategy:
    tactic = lending_tactic(setup, "cooperative")
    replans = len(setup.releases.item) or setup.problem.max_utilisation is not None
    return _Replanning(setup, tactic, "pooled") if replans else Strategy(setup, tactic)


def lending_tactic(setup: Setup, keeping: str, policy: str = "lru") -> Tactic:
    """All reactive. If it comes to pin, it loads from anywhere that the scenario allows, and wastes no space."""
    fill_from = ("peer", "reactive") if setup.choices.fill_from is None else setup.choices.fill_from
    return Tactic(keeping, policy, fill_from=fill_from, lends_spare=True)


def with_releases(tactic: Tactic, outlook: Outlook) -> Tactic:
    """Managers leave room for the releases that are announced for the period."""
    if not tactic.cooperates or not len(outlook.releases):
        return tactic
    return tactic._replace(reactive_share=_BESIDE_RELEASES, only_releases=True)


class _Replanning(Forecasting):
    """For the releases, and for the tolls."""

    steers = True

    def outlook(self, now: float) -> Outlook:
        return super().outlook(now) if len(self.setup.releases.item) else self.blank_outlook(now)

    def choose(self, outlook: Outlook, period: tuple[float, float]) -> Tactic:
        return with_releases(self.tactic, outlook)
