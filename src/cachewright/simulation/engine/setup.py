"""What all the strategies of one replay share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from cachewright.forecast.past import Past
from cachewright.forecast.releases import Releases
from cachewright.model.arrays import Floats, Ints
from cachewright.model.multicast import Multicast
from cachewright.model.outages import NO_OUTAGES, Outages
from cachewright.model.problem import Problem
from cachewright.model.trace import Trace
from cachewright.planning.fills import FillLimits
from cachewright.planning.step import Planner
from cachewright.routing.ways import Ways
from cachewright.simulation.engine.pieces import Slicer

DEPLOYABLE = ("lru", "edge-lru", "cooperative")  # The ways of keeping that the live caches can run.


class Tactic(NamedTuple):
    """How the caches are run until the next replan."""

    keeping: str = "lru"
    policy: str = "lru"
    reactive_share: float = 1.0  # Claeys et al.'s λ.
    fill_charge: float = 1.0  # The share of a fill's cost that one period's savings must repay.
    fill_from: tuple[str, ...] = ()  # Where, besides the origin: peer, reactive.
    lends_spare: bool = False  # Whether the reactive part also gets the space that pins leave unused.
    caching: bool = True
    only_releases: bool = False  # Whether nothing but announced releases is pinned.
    keeps_idle: bool = True  # Whether a pin may stay although no request is expected for it; Claeys's Eq. 8 says no.

    @property
    def cooperates(self) -> bool:
        """Tell whether managers run the reactive part."""
        return self.keeping == "cooperative"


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
    within_region: bool = False
    routing: str = "proxy"
    min_uses: int = 1
    sync: float = 60.0
    peak_factor: float | None = None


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
    region: Ints  # Of each node that has a cache manager; NONE for the others.
    find_ways: Callable[[Problem], Ways]  # As `ways` were found, for what an outage leaves of the network.
    outages: Outages = NO_OUTAGES
    pilot: "Setup | None" = None  # Where the traffic is large, a sample of it, for `auto`'s shadows.

    @property
    def trace(self) -> Trace:
        return self.past.trace

    @property
    def problem(self) -> Problem:
        return self.planner.problem

    def pools(self, piece: Ints) -> Ints:
        """The pool of reactive space that each piece is kept in."""
        return self.planner.split.pool[self.problem.catalogue.tenant[self.trace.urls.item[self.slicer.url_of(piece)]]]
