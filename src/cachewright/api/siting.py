"""`site`."""

import time
from collections.abc import Sequence

import numpy as np

from cachewright.api.scenario import Scenario, settings_of
from cachewright.api.site_result import Siting
from cachewright.errors import InputError
from cachewright.scenario.siting import read_candidates, read_for_siting, siting_problem
from cachewright.siting.methods.registry import method_named
from cachewright.siting.roles import Roles
from cachewright.siting.search import SiteSearch


def site(
    scenario: Scenario,
    /,
    caches: int,
    origins: int = 1,
    method: str = "optimal",
    *,
    fix: Sequence[str] = (),
    fix_origin: Sequence[str] = (),
    exclude: Sequence[str] = (),
    sweep: Sequence[int] = (),
    gap: float | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
) -> Siting:
    """Choose nodes for `caches` edge caches and `origins` origins. The scenario's `sites` are today's.

    fix, fix_origin: nodes that must be edges, and origins; they count toward those numbers.
    exclude: nodes that may be neither.
    sweep: other numbers of caches to try.
    """
    started = time.perf_counter()
    if not isinstance(scenario, Scenario):
        raise TypeError(f"expected a Scenario from load_scenario, with a topology, not {scenario!r}")
    settings = settings_of(scenario, {"gap": gap, "time_limit": time_limit, "seed": seed})
    method = method.strip().lower()
    method_named(method)
    for key, count in (("caches", caches), ("origins", origins), *(("sweep", count) for count in sweep)):
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"{key} = {count!r} is not a whole number of 0 or more.")
    if not caches + origins:
        raise InputError("caches and origins are both 0, so there is nothing to site.")
    inputs, footprint = read_for_siting(settings, origin_fixed=bool(fix_origin))
    fixed, allowed = read_candidates(footprint.nodes, fix, fix_origin, exclude, caches, origins)
    today = Roles(*footprint.sited)
    problem = siting_problem(inputs, method, allowed, fixed, today)
    search = SiteSearch(problem, method, origins, fixed, today, settings.time_limit)
    choice, table = search.run(caches, sweep, inputs.notices)
    return Siting(inputs, search, choice, table, started)
