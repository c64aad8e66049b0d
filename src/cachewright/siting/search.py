"""The search for sites: for the number of caches that is asked for, and for the others of a sweep."""

import time
from collections.abc import Sequence
from dataclasses import replace
from threading import Event
from typing import NamedTuple

import numpy as np
import polars as pl

from cachewright.errors import InputError, some
from cachewright.model.arrays import Ints
from cachewright.model.notices import Notices
from cachewright.routing.paths import shortest_paths
from cachewright.siting.loads import assignment_of
from cachewright.siting.problem import SitingProblem
from cachewright.siting.roles import Choice, Roles, choose_sites
from cachewright.workers.interrupts import finish_on_interrupt


class SiteSearch(NamedTuple):
    problem: SitingProblem
    method: str
    origins: int
    fixed: Roles
    today: Roles
    time_limit: float | None  # For each number of caches.

    def run(self, caches: int, sweep: Sequence[int], notices: Notices) -> tuple[Choice, pl.DataFrame | None]:
        """Choose the sites, and tabulate the sweep if there is one. Ctrl-C keeps the best so far."""
        rows = []
        with finish_on_interrupt() as interrupted:
            choice = self._choose(caches, interrupted)
            for count in sorted(set(sweep)):
                try:
                    if count >= len(self.fixed.edges) and count + self.origins and not interrupted.is_set():
                        swept = choice if count == caches else self._choose(count, interrupted)
                        rows.append({"caches": count, **_sweep_row(self.problem, swept.roles.sites)})
                except InputError as error:
                    notices.note(f"The sweep leaves out {count}: {error}")
        _warn_of_islands(self.problem, choice.roles.origins, notices)
        return choice, pl.DataFrame(rows) if rows else None

    def _choose(self, caches: int, interrupted: Event) -> Choice:
        deadline = time.monotonic() + (np.inf if self.time_limit is None else self.time_limit)
        posed = replace(self.problem, count=caches + self.origins, deadline=deadline, interrupted=interrupted.is_set)
        return choose_sites(posed, self.method, self.origins, self.fixed, self.today)


def _sweep_row(problem: SitingProblem, sites: Ints) -> dict[str, float]:
    assignment, use = assignment_of(problem, sites)
    distance = assignment.distances(problem)
    mean = float(problem.share[assignment.client] * assignment.share @ distance)
    return {"mean_distance": mean, "max_distance": float(distance.max()), **({} if use is None else use.columns())}


def _warn_of_islands(problem: SitingProblem, origins: Ints, notices: Notices) -> None:
    island = shortest_paths(problem.topology).island
    if len(origins) and len(apart := problem.clients[~np.isin(island[problem.clients], island[origins])]):
        notices.warn(
            f"These nodes reach an edge but no origin: {some(problem.topology.nodes[node] for node in apart)}. "
            "plan and replay refuse demand there. Ask for an origin for each unconnected part."
        )
