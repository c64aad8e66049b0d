"""What all the strategies of one replay share."""

from dataclasses import dataclass
from typing import NamedTuple

from cachewright.forecast.past import Past
from cachewright.forecast.releases import Releases
from cachewright.model.arrays import Floats
from cachewright.model.multicast import Multicast
from cachewright.model.problem import Problem
from cachewright.model.trace import Trace
from cachewright.planning.fills import FillLimits
from cachewright.planning.step import Planner
from cachewright.routing.ways import Ways
from cachewright.simulation.pieces import Slicer


class Tactic(NamedTuple):
    """How the caches are run until the next replan."""

    keeping: str = "lru"
    policy: str = "lru"
    reactive_share: float = 1.0  # Claeys et al.'s λ.
    fill_charge: float = 1.0  # The share of a fill's cost that one period's savings must repay.
    fill_from: tuple[str, ...] = ()  # Where, besides the origin: peer, reactive.
    lends_spare: bool = False  # Whether the reactive part also gets the space that pins leave unused.
    caching: bool = True


@dataclass(frozen=True)
class Choices:
    """The scenario's keys that strategies read. None leaves it to the strategy."""

    policy: str = "lru"
    reactive_share: float | str | None = None
    fill_charge: float = 1.0
    fill_from: tuple[str, ...] | None = None
    forecast: str | None = None
    plan_delay: float | str = 0.0
    deployable: bool = False


@dataclass(frozen=True, eq=False)
class Setup:
    past: Past
    releases: Releases
    planner: Planner
    ways: Ways
    slicer: Slicer
    between: Floats  # [node, peer]: the cost of a fill.
    fill_limits: FillLimits
    choices: Choices
    counted_from: float
    period: float  # Of the timeline's rows.
    multicast: Multicast

    @property
    def trace(self) -> Trace:
        return self.past.trace

    @property
    def problem(self) -> Problem:
        return self.planner.problem
