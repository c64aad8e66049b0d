"""What a scenario may say when the managers plan, and the terms that the controller makes of it."""

import math

from cachewright.control.protocol.orders import Node, Terms
from cachewright.errors import InputError, quote
from cachewright.forecast.ema import HALF_LIFE
from cachewright.model.arrays import NONE, Ints
from cachewright.model.notices import Notices
from cachewright.model.problem import Problem
from cachewright.planning.split import Split
from cachewright.settings.model import Settings
from cachewright.simulation.strategies.hybrid import PAPERS_SHARE
from cachewright.simulation.strategies.registry import STRATEGIES


def refuse_with_managers(settings: Settings, what: str, fix: str = "Use planner = 'controller' for that.") -> None:
    if settings.planner == "managers":
        raise InputError(f"With planner = 'managers', {what}. {fix}")


def as_managed(settings: Settings, notices: Notices) -> Settings:
    """With the method and the forecast that the managers use, so that the prediction uses them too."""
    if settings.planner != "managers":
        return settings
    method = settings.method if "method" in settings.model_fields_set else "parallel"
    for key, value, allowed in (
        ("strategy", settings.strategy[0], [name for name, each in STRATEGIES.items() if each.managers_can_plan]),
        ("method", method, ("parallel", "holistic")),
    ):
        if value not in allowed:
            refuse_with_managers(settings, f"{key} can't be {quote(value)}", f"Use {' or '.join(allowed)}.")
    if settings.forecast not in (None, "ema"):
        what = f"forecast can't be {quote(settings.forecast)}: it needs the whole network's history of requests"
        refuse_with_managers(settings, what, "Use ema.")
    if settings.reactive_share == "adaptive":
        refuse_with_managers(settings, "reactive_share can't be adaptive: no cache has all requests", "Give a share.")
    if settings.releases is not None:
        refuse_with_managers(settings, "releases can't be announced")
    if method == "parallel" and settings.fill_budget is not None:
        refuse_with_managers(settings, "parallel can't keep to fill_budget", "Remove it, or use method = 'holistic'.")
    if "method" not in settings.model_fields_set:
        notices.note("method is not set: the managers agree by parallel.")
    if settings.forecast is None:
        notices.note("forecast is not set: the managers use ema.")
    if settings.logs or settings.objects is not None:
        notices.warn("The managers don't plan from logs or objects: they know only what their own caches have served.")
    return settings.model_copy(update={"method": method, "forecast": "ema"})


def reactive_share_of(settings: Settings) -> float:
    if not STRATEGIES[settings.strategy[0]].has_reactive_part:
        return 0.0
    return settings.reactive_share if isinstance(settings.reactive_share, float) else PAPERS_SHARE


def terms_of(settings: Settings, problem: Problem, region: Ints, silence: float) -> Terms | None:
    if settings.planner != "managers":
        return None
    network = problem.network
    assert network is not None
    pin_space, leases = Split(problem).pinned(reactive_share_of(settings))
    fill_weight = 1.0 if settings.fill_weight is None else settings.fill_weight
    topology = network.topology
    by_tenant = zip(problem.catalogue.tenants, leases.tolist(), strict=True)
    return Terms(
        method=settings.method,
        bloom=settings.bloom,
        seed=settings.seed,
        alpha=settings.alpha,
        replan=settings.replan,
        half_life=settings.history or HALF_LIFE,
        silence=silence,
        fill_weight=0.0 if settings.objective == "basic" else fill_weight,
        fill_budget=problem.fill_budget if math.isfinite(problem.fill_budget) else None,
        from_peers="peer" in settings.fill_from,
        leases={tenant: lease for tenant, lease in by_tenant if math.isfinite(lease)},
        nodes=tuple(
            Node(
                name=name,
                has_cache=bool(network.has_cache[node]),
                pin_space=pin_space[node],
                parent=None if network.parent[node] == NONE else topology.nodes[network.parent[node]],
                region=int(region[node]),
            )
            for node, name in enumerate(topology.nodes)
        ),
        links=tuple((topology.nodes[one], topology.nodes[other]) for one, other in topology.links),
        link_cost=topology.link_cost.tolist(),
        origins=tuple(topology.nodes[node] for node in network.origins),
        origin_cost=network.origin_cost,
    )
