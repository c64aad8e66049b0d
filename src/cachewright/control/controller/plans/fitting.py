"""Fitting a generation to a deployment that has changed since it was planned."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.plans.generation import Generation, Title, all_reactive
from cachewright.model.tenant import host_of


def fitted(generation: Generation, deployment: Deployment, drained: Collection[str]) -> Generation:
    """Return it with each new cache all reactive, and each that has shrunk left with its best pins."""
    titles = [title for title in generation.titles if host_of(title.name) in deployment.hosts]
    pinned = Counter[str]()
    for title in titles:
        pinned.update(dict.fromkeys(title.sources, title.size))
    pool_of = {tenant.name: tenant.pool for tenant in deployment.tenants}
    reactive = dict[str, dict[str, float]]()
    unplanned = all_reactive(deployment).reactive
    pin_room = dict.fromkeys(generation.reactive.keys() - unplanned.keys(), -1.0)
    # A lease is spread over all sites, so each one's part changes when another comes or goes.
    has_other_sites = bool(pin_room or unplanned.keys() - generation.reactive.keys() - set(drained))
    is_divided_alike = generation.leases == deployment.binding_leases and not (generation.leases and has_other_sites)
    for site, whole in unplanned.items():
        if site not in generation.reactive:
            reactive |= {} if site in drained else {site: whole}
            continue
        capacity = deployment.capacity(site)
        by_pool = {pool_of[name]: space for name, space in generation.reactive[site].items() if name in pool_of}
        if not is_divided_alike or by_pool.keys() != set(pool_of.values()):
            share = _reactive_share_at(generation, site, capacity)
            by_pool = {pool_of[name]: space * share for name, space in whole.items()}
        used = sum(by_pool.values()) + pinned[site]
        if used > capacity * (1 + 1e-9):
            by_pool = {pool: space * capacity / used for pool, space in by_pool.items()}
            pin_room[site] = pinned[site] * capacity / used
        reactive[site] = {name: by_pool[pool] for name, pool in pool_of.items()}
    kept = _within(titles, pin_room) if pin_room else titles
    update = {"reactive": reactive, "titles": tuple(kept), "leases": deployment.binding_leases}
    return generation.model_copy(update=update)


def _reactive_share_at(generation: Generation, site: str, capacity: float) -> float:
    """Return the generation's share, or more where the reactive part was also given what the pins left."""
    by_tenant = generation.reactive[site]
    leased = [space for name, space in by_tenant.items() if name in generation.leases]
    shared = {
        space for name, space in by_tenant.items() if name not in generation.leases
    }  # Each is listed with it all.
    space = sum(leased) + sum(shared)
    return min(max(generation.reactive_share, space / capacity), 1.0) if space else 0.0


def _within(titles: Sequence[Title], room: dict[str, float]) -> Iterator[Title]:
    for title in titles:
        sources = {name: source for name, source in title.sources.items() if title.size <= room.get(name, np.inf)}
        for name in sources.keys() & room.keys():
            room[name] -= title.size
        yield title.model_copy(update={"sources": sources})
