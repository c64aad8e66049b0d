"""Shadows: simulated networks that serve the same requests by other tactics, to show what those would have cost."""

import copy
from typing import Self

import numpy as np

from cachewright.model.arrays import ORIGIN
from cachewright.planning.step import Outlook
from cachewright.simulation.caches import Caches
from cachewright.simulation.counting import COST, COUNTS, ORIGIN_TRAFFIC, count_totals
from cachewright.simulation.pieces import Pieces
from cachewright.simulation.setup import Setup, Tactic

# A pin pays over many periods, so its fill is charged over many too. Or loading less would always look better at first.
_INSTALMENT = 0.1


class Shadow:
    def __init__(self, setup: Setup, tactic: Tactic) -> None:
        self._setup, self.tactic, self.caches = setup, tactic, Caches(setup, tactic)
        self.latest = np.zeros(len(COUNTS))  # Since the last replan.
        self.record = np.zeros(len(COUNTS))  # Before that, fading.
        self._owed = np.zeros(len(COUNTS))  # For fills.

    def watch(self, pieces: Pieces) -> None:
        self.latest += count_totals(
            self._setup.ways, pieces, self.caches.serve(pieces), len(self._setup.problem.leases)
        )

    def close_period(self, fade: float) -> None:
        self.record, self.latest = fade * self.record + self.latest, np.zeros(len(COUNTS))

    def replan(self, outlook: Outlook, period: tuple[float, float]) -> float:
        """Returns the cost of the fills."""
        fills = self.caches.install(self.caches.plan(outlook, self.tactic), outlook, self.tactic, period)
        self._owed[COST] += fills.cost.sum()
        self._owed[ORIGIN_TRAFFIC] += fills.size[fills.source == ORIGIN].sum()
        self.latest += _INSTALMENT * self._owed
        self._owed = (1 - _INSTALMENT) * self._owed
        return float(fills.cost.sum())

    def branch(self, tactic: Tactic) -> Self:
        """A shadow with the same past, that takes up another tactic at its next replan."""
        twin = copy.copy(self)
        twin.tactic, twin.caches, twin.latest = tactic, self.caches.copy(), self.latest.copy()
        twin._owed = self._owed.copy()
        return twin
