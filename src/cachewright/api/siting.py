"""`site`."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from cachewright.api.interrupts import finish_on_interrupt
from cachewright.api.scenario import Scenario, settings_of
from cachewright.api.site_result import Siting
from cachewright.errors import InputError, some
from cachewright.io.demand import read_traffic
from cachewright.io.inputs import Inputs, assemble, without_demand
from cachewright.io.layout import TopologyLayout
from cachewright.io.names import Names
from cachewright.io.settings import Settings
from cachewright.model.arrays import Floats, Ints, totals
from cachewright.model.notices import Notices
from cachewright.routing.paths import shortest_paths
from cachewright.siting.question import Question
from cachewright.siting.registry import method_named
from cachewright.siting.roles import Choice, Roles, choose_sites
from cachewright.siting.survey import Survey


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
    settings, method = (
        settings_of(scenario, {"gap": gap, "time_limit": time_limit, "seed": seed}),
        method.strip().lower(),
    )
    method_named(method)
    for key, count in (("caches", caches), ("origins", origins), *(("sweep", count) for count in sweep)):
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"{key} = {count!r} is not a whole number of 0 or more.")
    if not caches + origins:
        raise InputError("caches and origins are both 0, so there is nothing to site.")
    inputs, layout, weight = _read(settings)
    fixed = Roles(_nodes("fix", fix, layout.nodes), _nodes("fix_origin", fix_origin, layout.nodes))
    allowed = ~np.isin(np.arange(len(weight)), _nodes("exclude", exclude, layout.nodes))
    _check_fixed(fixed, allowed, caches, origins, layout.nodes)
    today = Roles(*layout.sited)
    question = Question(layout.topology, weight, 0, allowed, fixed.sites, today.sites, settings.seed, settings.gap)
    with finish_on_interrupt() as interrupted:

        def choose(count: int) -> Choice:
            deadline = time.monotonic() + (np.inf if settings.time_limit is None else settings.time_limit)
            posed = replace(question, count=count + origins, deadline=deadline, interrupted=interrupted.is_set)
            return choose_sites(posed, method, origins, fixed, today)

        choice, rows = choose(caches), []
        for count in sorted(set(sweep)):
            try:
                if count >= len(fixed.edges) and count + origins and not interrupted.is_set():
                    distance = question.distances((choice if count == caches else choose(count)).roles.sites)
                    rows.append((count, float(question.share @ distance), float(distance.max())))
            except InputError as error:
                inputs.notices.note(f"The sweep leaves out {count}: {error}")
    assert inputs.problem.network is not None
    period = inputs.problem.period if inputs.traffic.sized else None
    survey = Survey(question, choice.roles, period, inputs.problem.network.egress)
    _warn_of_islands(survey, inputs.notices)
    table = pl.DataFrame(rows, ["caches", "mean_distance", "max_distance"], orient="row") if rows else None
    return Siting(inputs, method, choice, survey, today if settings.sites is not None else None, table, started)


def _read(settings: Settings) -> tuple[Inputs, TopologyLayout, Floats]:
    if settings.topology is None:
        raise InputError("site needs paths. Set topology" + (", not costs." if settings.costs is not None else "."))
    notices = Notices()
    if settings.origin:
        notices.note("origin is not used, since site chooses the origins. To keep one, name it with --fix-origin.")
    layout = TopologyLayout(settings, notices, siting=True)
    has_demand = settings.demand is not None or bool(settings.logs)
    traffic = read_traffic(settings, layout, notices) if has_demand else without_demand()
    bare = settings.model_copy(update={"previous": None, "leases": {}})
    inputs = replace(assemble(bare, layout, traffic, Notices()), settings=settings, notices=notices)
    demand = traffic.demand
    weight = totals(demand.site, demand.weighted * traffic.catalogue.size[demand.item], len(layout.nodes.names))
    if not weight.any():
        notices.note("There is no demand, so every node weighs the same.")
        weight = np.ones(len(weight))
    return inputs, layout, weight


def _nodes(key: str, names: Sequence[str], known: Names) -> Ints:
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    for name in (name for name in names if known.find(name) is None):
        raise InputError(f"{key}: {known.explain(name)}")
    return np.unique(np.array([known.index(name) for name in names], dtype=np.int64))


def _check_fixed(fixed: Roles, allowed: np.ndarray, caches: int, origins: int, nodes: Names) -> None:
    clash = np.union1d(np.intersect1d(*fixed), fixed.sites[~allowed[fixed.sites]])
    if len(clash):
        raise InputError(
            f"{some(nodes.names[node] for node in clash)}: a node may be in only one of fix, fix_origin and exclude."
        )
    for key, count, given in (("caches", caches, fixed.edges), ("origins", origins, fixed.origins)):
        if len(given) > count:
            raise InputError(f"{key} = {count}, but {len(given)} are fixed, and those count. Ask for more {key}.")


def _warn_of_islands(survey: Survey, notices: Notices) -> None:
    question = survey.question
    island, origins = shortest_paths(question.topology).island, survey.roles.origins
    if len(origins) and len(apart := question.clients[~np.isin(island[question.clients], island[origins])]):
        notices.warn(
            f"These nodes reach an edge but no origin: {some(question.topology.nodes[node] for node in apart)}. "
            "plan and replay refuse demand there. Ask for an origin for each unconnected part."
        )
