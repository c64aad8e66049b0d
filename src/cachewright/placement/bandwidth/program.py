"""The integer program, with a row for each limit on bandwidth."""

import time
from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_array, vstack

from cachewright.model.arrays import ORIGIN, Bools, Floats, Ints
from cachewright.model.placement import Placement
from cachewright.placement.bandwidth.overload import Overload, least_excess, rank
from cachewright.placement.bandwidth.steering import Steered, steer
from cachewright.placement.bandwidth.tolls import Tolls
from cachewright.placement.fitting import keep_leftovers
from cachewright.placement.method import Progress, Search
from cachewright.placement.objective import serving_copies
from cachewright.placement.packed import Packed
from cachewright.placement.program import Program, nearer_than_origin


class Found(NamedTuple):
    plan: Steered
    bound: float  # On the cost of plans that fit.
    excess_bound: float
    stopped: str


def choices_of(routes: Tolls, packed: Packed) -> Bools:
    """[site, cache]: whether the cache is nearer than the origin, or avoids some limit on the way from it."""
    site = np.arange(len(routes.distance))
    to_cache = routes.route(site[:, None], packed.node)
    to_origin = routes.route(site, np.full(len(site), ORIGIN)).repeat(len(packed.node))
    avoided = (routes.passes[to_origin] > routes.passes[to_cache.ravel()]).sum(axis=1).reshape(to_cache.shape)
    useful: Bools = nearer_than_origin(packed) | ((avoided > 0) & np.isfinite(routes.distance[:, packed.node + 1]))
    return useful


class LimitedProgram(Program):
    def __init__(
        self,
        routes: Tolls,
        packed: Packed,
        start: Steered,
        most_branches: int | None = None,
        among: Placement | None = None,
    ) -> None:
        """With `among`, only those copies are possible."""
        self._among = among
        uncached = float(routes.volume @ packed.caches.origin[packed.items.site])
        super().__init__(packed, start.placement, max(start.cost, uncached / 1000) or 1.0, choices_of(routes, packed))
        self._routes, self._plan, self._stopped = routes, start, "gap"
        self._worst_bounds: list[float] = []
        site = packed.items.site
        row = np.concatenate([self._row, np.arange(len(site))])
        server = np.concatenate([packed.node[self._cache[self._copy]], np.full(len(site), ORIGIN)])
        loads = routes.passes[routes.route(site[row], server)] * routes.volume[row, None]
        shares = vstack([csr_array((len(self._item), len(routes.allowed))), loads / routes.allowed])
        self._overload = Overload(self._highs, csr_array(shares.T))
        if most_branches is not None:
            self._highs.setOptionValue("mip_max_nodes", most_branches)

    def best(self, search: Search, started: float, history: list[Progress]) -> Found:
        if not len(self._item):  # No copy is possible, so there is one plan.
            return Found(self._plan, self._plan.cost, float(self._plan.excess.max(initial=0)), "gap")
        columns = np.arange(len(self._cost), dtype=np.int32)
        self._highs.changeColsCost(len(columns), columns, np.zeros(len(columns)))
        self._highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(search.interrupted()))
        self._overload.minimise(lambda: self._least_excess(search, started))
        self._highs.changeColsCost(len(columns), columns, self._cost)
        self._start_from(self._plan.placement)
        placement, bound, stopped = self.solve(search, started, history if self._plan.fits else history[-1:])
        self._offer(placement, stopped)
        return Found(self._plan, bound if self._plan.fits else 0.0, least_excess(self._worst_bounds), self._stopped)

    def tolls(self, search: Search, started: float) -> Floats | None:
        """The dual prices with fractions of copies allowed, which show what a new placement could gain too."""
        highs = self._highs
        highs.setOptionValue("solve_relaxation", True)
        if search.time_limit is not None:
            highs.setOptionValue("time_limit", max(0.0, search.time_limit - (time.perf_counter() - started)))
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        dual = np.array(highs.getSolution().row_dual)[self._overload.rows]
        tolls: Floats = np.maximum(-dual, 0.0) * self._unit / self._routes.allowed
        return tolls

    def _choose_copies(self, item: Ints, cache: Ints, most_saved: Floats) -> tuple[Bools, Floats]:
        """A copy that saves nothing may still relieve a link."""
        offered = (
            np.ones(len(item), np.bool_) if self._among is None else self._among.holds(self._packed.node[cache], item)
        )
        return super()._choose_copies(item, cache, np.where(offered, np.inf, 0.0))

    def _least_excess(self, search: Search, started: float) -> Floats:
        if not self._plan.fits:
            self._start_from(self._plan.placement)
            placement, bound, stopped = self._run(search, started)
            self._worst_bounds.append(bound)
            self._offer(placement, stopped)
        return self._plan.excess

    def _offer(self, placement: Placement | None, stopped: str) -> None:
        self._stopped = self._stopped if stopped == "gap" else stopped
        if placement is not None:
            problem, plan = self._routes.problem, steer(self._routes, placement)
            serving = serving_copies(problem, placement, plan.selection)
            plan = steer(self._routes, keep_leftovers(problem, serving), plan.tolls)
            self._plan = min(plan, self._plan, key=lambda each: rank(each.excess, each.cost))
