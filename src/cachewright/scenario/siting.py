"""Settings and the names of nodes → a problem of siting."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cachewright.errors import InputError, some
from cachewright.formats.names import Names
from cachewright.model.arrays import Bools, Ints, totals
from cachewright.model.notices import Notices
from cachewright.model.problem import Problem
from cachewright.scenario.bandwidth import note_peak_factor, with_bandwidth
from cachewright.scenario.demand import read_traffic
from cachewright.scenario.inputs import Inputs, without_demand
from cachewright.scenario.network import TopologyFootprint
from cachewright.settings.model import Settings
from cachewright.siting.problem import SitingProblem
from cachewright.siting.roles import Roles


def read_for_siting(settings: Settings, *, origin_fixed: bool) -> tuple[Inputs, TopologyFootprint]:
    """Read the network and any demand. Leases and earlier copies have no bearing on where caches go."""
    if settings.topology is None:
        raise InputError("site needs paths. Set topology" + (", not costs." if settings.costs is not None else "."))
    notices = Notices()
    if settings.origin and not origin_fixed:
        notices.note("origin is not used, since site chooses the origins. To keep one, name it with --fix-origin.")
    footprint = TopologyFootprint(settings, notices, siting=True)
    has_demand = settings.demand is not None or bool(settings.logs)
    if settings.max_utilisation is not None and not has_demand:
        raise InputError("max_utilisation needs the traffic that the links must carry. Set logs, or demand and period.")
    traffic = read_traffic(settings, footprint, notices) if has_demand else without_demand()
    costs, capacity, network = footprint.sized(traffic.catalogue_size)
    leases = np.full(len(traffic.catalogue.tenants), np.inf)
    period = settings.period or traffic.duration
    problem = Problem(costs, traffic.catalogue, traffic.demand, capacity, leases, network=network, period=period)
    return Inputs(problem, settings, notices, traffic), footprint


def read_candidates(
    nodes: Names, fix: Sequence[str], fix_origin: Sequence[str], exclude: Sequence[str], caches: int, origins: int
) -> tuple[Roles, Bools]:
    """Return the nodes whose roles are fixed, and by node whether it may be a site."""
    fixed = Roles(_nodes("fix", fix, nodes), _nodes("fix_origin", fix_origin, nodes))
    allowed = ~np.isin(np.arange(len(nodes.names)), _nodes("exclude", exclude, nodes))
    clash = np.union1d(np.intersect1d(*fixed), fixed.sites[~allowed[fixed.sites]])
    if len(clash):
        raise InputError(
            f"{some(nodes.names[node] for node in clash)}: a node may be in only one of fix, fix_origin and exclude."
        )
    for key, count, given in (("caches", caches, fixed.edges), ("origins", origins, fixed.origins)):
        if len(given) > count:
            raise InputError(f"{key} = {count}, but {len(given)} are fixed, and those count. Ask for more {key}.")
    return fixed, allowed


def _nodes(key: str, names: Sequence[str], known: Names) -> Ints:
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    for name in (name for name in names if known.find(name) is None):
        raise InputError(f"{key}: {known.explain(name)}")
    return np.unique(np.array([known.index(name) for name in names], dtype=np.int64))


def siting_problem(inputs: Inputs, method: str, allowed: Bools, fixed: Roles, today: Roles) -> SitingProblem:
    """Weigh each node by its demand, and add the limits on bandwidth. The search sets the number of sites."""
    settings, notices = inputs.settings, inputs.notices
    network, demand = inputs.problem.network, inputs.problem.demand
    assert network is not None
    size = inputs.problem.catalogue.size[demand.item]
    weight = totals(demand.site, demand.weighted * size, len(allowed))
    if not weight.any():
        notices.note("There is no demand, so every node weighs the same.")
        weight = np.ones(len(weight))
    problem = SitingProblem(network.topology, weight, 0, allowed, fixed.sites, today.sites, settings.seed, settings.gap)
    # Any node may become a site, so every egress counts.
    everywhere = replace(inputs.problem, network=replace(network, has_cache=np.ones(len(weight), np.bool_)))
    limited = with_bandwidth(everywhere, settings.max_utilisation, settings.peak_factor, inputs.traffic, notices)
    note_peak_factor(limited, settings.peak_factor, inputs.traffic, notices)
    if limited.bandwidth is None:
        return problem
    if method != "optimal":
        notices.note(f"{method} chooses without regard to max_utilisation; the demand is then assigned within it.")
    traffic = totals(demand.site, demand.requests * size, len(weight))
    return replace(problem, bandwidth=limited.bandwidth, traffic=traffic)
