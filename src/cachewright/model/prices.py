"""What space is worth."""

from typing import NamedTuple

from cachewright.model.arrays import Floats


class Prices(NamedTuple):
    """The cost that one more unit of each limit would save. NaN where there is no such limit, or no price."""

    cache: Floats  # Per node.
    lease: Floats  # Per tenant.
    fill_budget: float
