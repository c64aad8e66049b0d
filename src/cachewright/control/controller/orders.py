"""A generation, and what the caches are known to hold → one cache's orders."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from cachewright.control.controller.deployment import Deployment
from cachewright.control.controller.generation import Generation
from cachewright.control.protocol import Orders, Pin
from cachewright.model.arrays import NONE, Floats, ratio
from cachewright.planning.split import Split
from cachewright.routing.pcf import PathComputation

_PEERS_TRIED = 2


class Dispatcher:
    def __init__(self, deployment: Deployment, generation: Generation, number: int, peer_secret: str) -> None:
        self._deployment, self._generation, self._number, self._secret = deployment, generation, number, peer_secret
        problem = deployment.problem
        assert problem.network is not None
        self._nodes = {name: node for node, name in enumerate(problem.costs.nodes)}
        self._pools = {tenant.host: tenant.pool for tenant in deployment.tenants}
        self._titles = [title for title in generation.titles if title.name.partition("/")[0] in self._pools]
        self._function = PathComputation(problem.network)
        self._held: dict[int, Collection[str]] = {}
        self._reactive, self._pin_room = self._spaces()

    def set_held(self, held: Mapping[int, Collection[str]]) -> None:
        """By each cache that may be routed to."""
        for node in self._held.keys() | held.keys():
            before, now = set(self._held.get(node, ())), set(held.get(node, ()))
            for title in before - now:
                self._function.withdraw(node, "cdn", title)
            for title in now - before:
                self._function.subscribe(node, "cdn", title)
        self._held = dict(held)

    def orders(
        self,
        node: int,
        *,
        patient: bool,
        purges: Mapping[int, Iterable[str]] | None = None,
        uncached: Iterable[str] = (),
    ) -> Orders:
        """While `patient`, a pin waits for the peer that it was planned to come from."""
        deployment, settings, problem = self._deployment, self._deployment.settings, self._deployment.problem
        name, routes = problem.costs.nodes[node], {}
        for held, servers in self._function.table(node, "cdn"):
            if node in servers:
                servers.remove(node)
            if servers:
                routes[held] = tuple(servers[:_PEERS_TRIED])
        from_peers = "peer" in settings.fill_from or (deployment.strategy == "auto" and not settings.fill_from)
        pins = []
        for title in (title for title in self._titles if name in title.sources):
            planned = self._nodes.get(title.sources[name] or "")
            wait = patient and planned in self._held and title.name not in self._held[planned]
            peer = routes[title.name][0] if from_peers and title.name in routes else None
            pins.append(Pin.model_construct(title=title.name, urls=title.urls, size=title.size, peer=peer, wait=wait))
        return Orders.model_construct(
            cache=node,
            name=name,
            generation=self._number,
            tenants=deployment.tenants,
            naming=deployment.naming,
            peer_secret=self._secret,
            addresses=deployment.addresses,
            parents=tuple(self._parents(node)),
            capacity=float(problem.capacity[node]) if name in self._generation.reactive else 0.0,
            reactive=tuple(self._reactive[node].tolist()),
            pin_room=tuple(self._pin_room[node].tolist()),
            slice=settings.slice,
            pins=tuple(pins),
            routes=dict(sorted(routes.items())),  # The same routes must give the same version.
            from_reactive=self._generation.from_reactive,
            window=settings.fill_window,
            fill_rate=settings.fill_rate and settings.fill_rate / 8,
            purges={number: tuple(titles) for number, titles in (purges or {}).items()},
            uncached=tuple(sorted(uncached)),
        )

    def _parents(self, node: int) -> Iterable[int]:
        problem = self._deployment.problem
        while (node := int(problem.costs.parent[node])) != NONE and self._deployment.strategy != "edge-lru":
            if node in self._held and problem.capacity[node]:
                yield node

    def _spaces(self) -> tuple[Floats, Floats]:
        """By [node, pool]: the reactive space, and the most for pins. A lease's slack is shared by capacity."""
        problem = self._deployment.problem
        entitled = Split(problem).entitled
        reactive, pinned = np.zeros((2, len(problem.capacity), len(entitled)))
        for name, by_host in self._generation.reactive.items():
            for host in by_host.keys() & self._pools.keys() if name in self._nodes else ():
                reactive[self._nodes[name], self._pools[host]] = by_host[host]
        for title in self._titles:
            for name in title.sources.keys() & self._nodes.keys():
                pinned[self._nodes[name], self._pools[title.name.partition("/")[0]]] += title.size
        slack = np.maximum(entitled - (reactive + pinned).sum(axis=0), 0)
        room = pinned + np.outer(ratio(problem.capacity, problem.capacity.sum()), slack)
        room[:, -1] = problem.capacity  # The last pool has no lease.
        return reactive, room
