"""What a placement method takes and gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cachewright.model.arrays import Ints
from cachewright.model.placement import Placement
from cachewright.model.prices import Prices
from cachewright.model.problem import Problem
from cachewright.workers.pool import IN_TURN, Workers


class Progress(NamedTuple):
    round: int
    seconds: float
    cost: float  # Of the best feasible plan so far.
    bound: float


@dataclass(frozen=True)
class Options:
    """A method reads those that apply to it."""

    seed: int = 0
    gap: float | None = None  # Stop at this proven gap; None for the method's own default.
    time_limit: float | None = None
    prices: Prices | None = None  # From an earlier run, to start from.
    workers: Workers = IN_TURN
    on_progress: Callable[[Progress], None] = lambda progress: None
    interrupted: Callable[[], bool] = lambda: False  # Once true, the method returns the best that it has.
    bloom: float | None = None  # The rate of false positives in `parallel`'s updates.
    coordination: float = 0.5
    clusters: int | str | Ints | None = None  # How many, auto, search, or each item's.
    clustering: str = "euclidean"
    base_method: str = "greedy"
    gamma: float | None = None
    period: float = 86_400.0  # How long a plan serves, where the problem doesn't say.
    partition: str | None = None
    regions: int = 1


@dataclass(frozen=True, eq=False)
class Solution:
    placement: Placement
    lower_bound: float | None = None  # No feasible placement costs less.
    stats: dict[str, float] = field(default_factory=dict)
    prices: Prices | None = None
    history: Sequence[Progress] = ()
    stopped: str | None = None  # Why a search ended: gap, stalled, time_limit or interrupted.
    regions: Ints | None = None  # Of each node.
    clusters: Ints | None = None  # Of each item.


Method = Callable[[Problem, Options], Solution]


def gap_of(cost: float, bound: float | None) -> float | None:
    """cost ÷ bound − 1; None without a bound, or with one of 0 below a cost that isn't."""
    if bound is None or (bound <= 0 < cost):
        return None
    return max(0.0, cost / bound - 1) if cost > 0 else 0.0
