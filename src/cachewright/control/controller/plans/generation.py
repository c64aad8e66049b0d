"""A generation: what each cache is to pin, and how the rest of its space is divided."""

from collections.abc import Iterable
from typing import Any

from pydantic import Field

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.protocol.fields import Message
from cachewright.model.arrays import Floats
from cachewright.model.problem import Problem
from cachewright.planning.split import Split


class Title(Message):
    name: str
    item: str
    urls: tuple[str, ...]
    size: float
    sources: dict[str, str | None]  # Each cache that pins it → the cache that it is to load from, or the origin.
    servers: dict[str, str | None] = Field(default_factory=dict)  # Under limits: a cache → whom it asks, or the origin.


class Generation(Message):
    """Caches and tenants go by name, so that it outlives changes to the scenario."""

    titles: tuple[Title, ...] = ()  # The most requested first.
    reactive: dict[str, dict[str, float]]  # Cache → tenant → the space of that tenant's pool.
    leases: dict[str, float] = Field(default_factory=dict)  # By tenant: those that the space was divided by.
    reactive_share: float = 1.0
    from_reactive: bool = False
    notices: tuple[str, ...] = ()
    strategy: str | None = None  # That made it.
    why_no_pins: str = ""
    cooperative: bool = False  # Whether managers run the reactive part.
    tolls: dict[str, float] = Field(default_factory=dict)  # Per byte, by the name of a link's direction or a cache.


def all_reactive(deployment: Deployment, why: str = "No plan has been applied yet.") -> Generation:
    space = Split(deployment.problem).reactive(float(deployment.traits.caches))
    return Generation(
        reactive=space_by_name(deployment.problem, space),
        leases=deployment.binding_leases,
        strategy=deployment.strategy,
        why_no_pins=why,
        cooperative=deployment.traits.cooperates,
    )


def space_by_name(problem: Problem, space: Floats) -> dict[str, dict[str, float]]:
    """Turn space by [node, pool] into a generation's `reactive`."""
    pools = dict(zip(problem.catalogue.tenants, Split(problem).pool, strict=True))
    return {
        name: {tenant: float(space[node, pool]) for tenant, pool in pools.items() if tenant}
        for node, name in enumerate(problem.costs.nodes)
        if problem.capacity[node]
    }


def differences(before: Generation, after: Generation, sites: Iterable[str]) -> dict[str, Any]:
    caches = {}
    for site in sites:
        old = {title.name for title in before.titles if site in title.sources}
        new = {title.name: title.size for title in after.titles if site in title.sources}
        added = [title for title in new if title not in old]
        caches[site] = {
            "pins": len(new),
            "add": added,
            "remove": [title.name for title in before.titles if title.name in old and title.name not in new],
            "to_load": sum(new[title] for title in added),
            "reactive": after.reactive.get(site, {}),
        }
    return after.model_dump(include={"strategy", "reactive_share", "notices"}) | {"caches": caches}
