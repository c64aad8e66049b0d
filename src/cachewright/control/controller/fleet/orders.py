"""A generation, and what the caches are known to hold → one cache's orders."""

import secrets
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from cachewright.control.controller.fleet.edition import Edition, Pins
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.plans.generation import Generation
from cachewright.control.protocol.orders import PEERS_TRIED, Cooperation, Orders, Pin, Server, pools_by_host
from cachewright.control.protocol.sharing import own_part, sharing_with
from cachewright.model.arrays import NONE, ORIGIN, Floats, Ints, ratio
from cachewright.model.tenant import SHARED
from cachewright.planning.split import Split
from cachewright.routing.pcf import PathComputation
from cachewright.routing.route_table import RouteTable


class Dispatcher:
    def __init__(self, deployment: Deployment, generation: Generation, number: int, peer_secret: str) -> None:
        self._deployment, self._generation, self._number, self._secret = deployment, generation, number, peer_secret
        problem = deployment.problem
        assert problem.network is not None
        self._nodes = {name: node for node, name in enumerate(problem.costs.nodes)}
        self._pool_names = [*sorted(tenant.name for tenant in deployment.tenants if tenant.has_lease), SHARED]
        self._pools = {host: self._pool_names.index(pool) for host, pool in pools_by_host(deployment.tenants).items()}
        self._titles = [title for title in generation.titles if title.name.partition("/")[0] in self._pools]
        self._function = PathComputation(problem.network, tolls=self._tolls())
        self._servers = deployment.servers
        self._routes = RouteTable(self._function, map(self._node, self._servers), PEERS_TRIED)
        self._held: dict[int, list[Collection[str]]] = {}  # By each usable server of each site that has one.
        self._pins: dict[int, tuple[set[str], Pins]] = {}  # Of each server, with the servers that shared them.
        self._reactive, self._pin_room = self._spaces()
        self._selection = self._selected_servers()

    def set_servers(self, servers: Sequence[Server], held_by_server: Sequence[Collection[str]]) -> None:
        """Their state, and what each has pinned. A site holds what any of its usable servers does."""
        self._servers, held = tuple(servers), dict[int, list[Collection[str]]]()
        for server, titles in zip(servers, held_by_server, strict=True):
            if server.is_usable:
                held.setdefault(self._node(server), []).append(titles)
        changed = [node for node in sorted(self._held.keys() | held.keys()) if held.get(node) != self._held.get(node)]
        self._routes.set_held({node: set[str]().union(*held.get(node, ())) for node in changed})
        self._held = held

    def orders(self, number: int, *, patient: bool) -> Orders:
        return self.edition(number, patient=patient).whole()

    def edition(self, number: int, *, patient: bool) -> Edition:
        """While `patient`, a pin waits for the peer that it was planned to come from."""
        deployment, settings = self._deployment, self._deployment.settings
        pins = self._pins_of(number)
        routes = self._routes.nearest(self._node(self._servers[number]))
        from_peers = "peer" in settings.fill_from or (
            deployment.strategy in ("auto", "cooperative") and not settings.fill_from
        )
        peer = np.where(from_peers, routes[pins.row, 0].astype(np.int64), NONE)
        wait = np.isin(pins.planned, list(self._held)) & patient
        wait[wait] = ~self._routes.holds(pins.planned[wait], pins.row[wait])
        if (node := self._node(self._servers[number])) in self._selection:
            routes = self._routes.selected(node, *self._selection[node])
        return Edition(
            self._head(number, pins.pins), pins, peer, wait, self._routes.names, routes, deployment.problem.costs.nodes
        )

    def _pins_of(self, number: int) -> Pins:
        server = self._servers[number]
        sharing = sharing_with(server, self._servers)
        if number not in self._pins or self._pins[number][0] != sharing:
            site = server.site
            titles = [title for title in self._titles if site in title.sources]
            pins = [Pin.model_construct(title=title.name, urls=title.urls, size=title.size) for title in titles]
            if self._share(server) < 1:
                pins = list(own_part(server.name, sharing, pins, self._capacity(server)))
            sources = {title.name: self._nodes.get(title.sources[site] or "", NONE) for title in titles}
            names = [pin.title for pin in pins]
            planned = np.array([sources[name] for name in names], dtype=np.int64)
            self._pins[number] = sharing, Pins(secrets.token_hex(16), pins, self._routes.rows(names), planned)
        return self._pins[number][1]

    def _node(self, server: Server) -> int:
        return self._nodes[server.site]

    def _share(self, server: Server) -> float:
        return 1 / sum(other.site == server.site for other in self._servers)

    def _capacity(self, server: Server) -> float:
        problem = self._deployment.problem
        is_planned = server.site in self._generation.reactive
        return self._share(server) * float(problem.capacity[self._node(server)]) if is_planned else 0.0

    def _head(self, number: int, pins: Sequence[Pin]) -> Orders:
        deployment, settings, server = self._deployment, self._deployment.settings, self._servers[number]
        node, share, capacity = self._node(server), self._share(server), self._capacity(server)
        reactive, pin_room = share * self._reactive[node], self._pin_room[node]
        if share < 1:
            # Its part of the pins is only about its share, and the reactive part takes up the difference.
            left = max(capacity - sum(pin.size for pin in pins), 0)
            reactive = reactive * min(1.0, left / (reactive.sum() or 1))
        return Orders.model_construct(
            site=server.site,
            version=1,
            name=server.name,
            servers=self._servers,
            cooperation=self._cooperation(node) if self._generation.cooperative else None,
            generation=self._number,
            tenants=deployment.tenants,
            naming=deployment.naming,
            peer_secret=self._secret,
            parents=tuple(deployment.problem.costs.nodes[parent] for parent in self._parents(node)),
            capacity=capacity,
            reactive=dict(zip(self._pool_names, reactive.tolist(), strict=True)),
            pin_room=dict(zip(self._pool_names, pin_room.tolist(), strict=True)),
            slice=settings.slice,
            from_reactive=self._generation.from_reactive,
            window=settings.fill_window,
            fill_rate=settings.fill_rate and settings.fill_rate / 8,
        )

    def _cooperation(self, node: int) -> Cooperation:
        region, sync = self._deployment.region, self._deployment.settings.sync
        assert sync is not None
        members = tuple(
            number for number, server in enumerate(self._servers) if region[self._node(server)] == region[node]
        )
        between, to_origin = self._function.distances(
            np.array([self._node(self._servers[number]) for number in members])
        )
        return Cooperation(
            members=tuple(self._servers[number].name for number in members),
            between=between.tolist(),
            to_origin=to_origin.tolist(),
            sync=sync,
        )

    def _tolls(self) -> Floats | None:
        """By port. A generation's toll on what is no longer a limit is left out."""
        problem, named = self._deployment.problem, self._generation.tolls
        if problem.bandwidth is None or not named:
            return None
        tolls = np.zeros(problem.bandwidth.topology.links.size + len(problem.capacity))
        tolls[problem.bandwidth.port] = [named.get(name, 0.0) for name in problem.bandwidth.names]
        return tolls

    def _selected_servers(self) -> dict[int, tuple[Ints, Ints]]:
        """For each site: rows of the routes, and the server that the plan selected for each."""
        servers, chosen = self._nodes | {None: ORIGIN}, dict[int, dict[str, int]]()
        for title in self._titles if self._deployment.problem.bandwidth is not None else ():
            for site, server in title.servers.items():
                if site in self._nodes and server in servers:
                    chosen.setdefault(self._nodes[site], {})[title.name] = servers[server]
        return {site: (self._routes.rows(own), np.array(list(own.values()))) for site, own in chosen.items()}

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
