"""What a placement method takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cachewright.model.placement import Placement
from cachewright.model.problem import Problem


@dataclass(frozen=True)
class Options:
    """A method reads those that apply to it."""

    seed: int = 0


@dataclass(frozen=True, eq=False)
class Solution:
    placement: Placement
    lower_bound: float | None = None  # No feasible placement costs less.
    stats: dict[str, float] = field(default_factory=dict)


Method = Callable[[Problem, Options], Solution]
