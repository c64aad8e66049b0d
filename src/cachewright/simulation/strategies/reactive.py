"""The strategies that never plan. They differ only in their way of keeping what passes.

lru: a copy stays in every cache visited.
lcd: a copy stays only in the last cache visited before the one that served it.
edge-lru: only the site's own cache is used.
siblings: as lru, but a miss goes to the nearest cache that was known to hold it at the last sync.
"""

from collections.abc import Callable

from cachewright.simulation.engine.setup import Setup, Tactic
from cachewright.simulation.strategies.base import Strategy


def reactive(keeping: str) -> Callable[[Setup], Strategy]:
    return lambda setup: Strategy(setup, Tactic(keeping, setup.choices.policy))


def no_caches(setup: Setup) -> Strategy:
    return Strategy(setup, Tactic(caching=False))
