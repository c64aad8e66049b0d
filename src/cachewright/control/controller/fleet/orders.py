"""A deployment, a generation and the fleet's state → one server's orders."""

import secrets
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cachewright.control.controller.fleet.compact_orders import CompactOrders, Pins
from cachewright.control.controller.fleet.fleet import FleetState
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.plans.generation import Generation
from cachewright.control.controller.purges.backlog import NO_PURGES, PendingPurges
from cachewright.control.protocol.orders import (
    PEERS_TRIED,
    Certificate,
    Cooperation,
    Orders,
    PeerTls,
    Pin,
    Server,
    Terms,
)
from cachewright.control.protocol.sharing import own_part, sharing_with
from cachewright.model.arrays import NONE, ORIGIN, Floats, Ints, ratio
from cachewright.model.tenant import host_of
from cachewright.planning.split import Split
from cachewright.routing.pcf import PathComputation
from cachewright.routing.route_table import RouteTable


class Peering(NamedTuple):
    """What servers need in order to be trusted by each other and by viewers, and to plan together."""

    peer_secret: str
    message_key: str = ""
    peer_tls: PeerTls | None = None
    terms: Terms | None = None
    certificates: tuple[Certificate, ...] = ()


class OrderBuilder:
    """`orders` is a pure function of its arguments and these. All that is kept between calls is to save work."""

    def __init__(self, deployment: Deployment, generation: Generation, number: int, peering: Peering) -> None:
        self.deployment = deployment
        self.generation = generation
        self.number = number
        self._peering = peering
        network = deployment.problem.network
        assert network is not None
        self._node_of = deployment.node_of
        self._nodes = deployment.problem.costs.nodes
        self._paths = PathComputation(network, tolls=self._tolls())
        self._routes = RouteTable(self._paths, (self._node_of[site] for site in deployment.sites), PEERS_TRIED)
        self._reactive, self._pin_room = self._spaces()
        self._selection = self._selected_servers()
        self._fleet: FleetState | None = None
        self._servers: dict[str, Server] = {}  # In that state.
        self._held: dict[str, list[frozenset[str]]] = {}  # By each usable server of each site that has one.
        self._pins: dict[str, tuple[set[str], Pins]] = {}  # Of each server, with the servers that shared them.
        self._built: dict[tuple[str, bool], tuple[PendingPurges, CompactOrders]] = {}

    def orders(
        self, name: str, fleet: FleetState, purges: PendingPurges = NO_PURGES, *, awaits_peers: bool = False
    ) -> CompactOrders:
        """With `awaits_peers`, a pin waits for the peer that it was planned to come from."""
        if fleet != self._fleet:
            self._take_state(fleet)
        built = self._built.get((name, awaits_peers))
        if built is None or built[0] != purges:
            built = purges, self._build(self._servers[name], fleet, purges, awaits_peers)
            self._built[name, awaits_peers] = built
        return built[1]

    def _take_state(self, fleet: FleetState) -> None:
        """Bring the routes up to date. A site holds what any of its usable servers does."""
        held: dict[str, list[frozenset[str]]] = {}
        for server in self.deployment.servers:
            health = {"is_sound": server.name in fleet.sound, "is_usable": server.name in fleet.usable}
            self._servers[server.name] = server.model_copy(update=health)
            if server.name in fleet.usable:
                held.setdefault(server.site, []).append(fleet.held[server.name])
        changed = [site for site in self.deployment.sites if held.get(site) != self._held.get(site)]
        self._routes.set_held({self._node_of[site]: set[str]().union(*held.get(site, ())) for site in changed})
        self._fleet = fleet
        self._held = held
        self._built = {}

    def _build(self, server: Server, fleet: FleetState, purges: PendingPurges, awaits_peers: bool) -> CompactOrders:
        node = self._node_of[server.site]
        pins = self._pins_of(server)
        routes = self._routes.nearest(node)
        peer = np.where(self.deployment.fills_from_peers, routes[pins.row, 0].astype(np.int64), NONE)
        wait = np.isin(pins.planned, [self._node_of[site] for site in self._held]) & awaits_peers
        wait[wait] = ~self._routes.holds(pins.planned[wait], pins.row[wait])
        if server.site in self._selection:
            routes = self._routes.selected(node, *self._selection[server.site])
        drain = {"drained": server.name in fleet.drained, "drain_time": fleet.drain_times.get(server.name, 0.0)}
        head = self._head(server, pins.pins).model_copy(update=purges._asdict() | drain)
        return CompactOrders(head, pins, peer, wait, self._routes.names, routes, self._nodes)

    def _pins_of(self, server: Server) -> Pins:
        sharing = sharing_with(server, self._servers.values())
        if server.name not in self._pins or self._pins[server.name][0] != sharing:
            titles = [title for title in self.generation.titles if server.site in title.sources]
            pins = [Pin.model_construct(title=title.name, urls=title.urls, size=title.size) for title in titles]
            if self._share(server) < 1:
                pins = list(own_part(server.name, sharing, pins, self._capacity(server)))
            sources = {title.name: self._node_of.get(title.sources[server.site] or "", NONE) for title in titles}
            names = [pin.title for pin in pins]
            planned = np.array([sources[name] for name in names], dtype=np.int64)
            self._pins[server.name] = sharing, Pins(secrets.token_hex(16), pins, self._routes.rows(names), planned)
        return self._pins[server.name][1]

    def _share(self, server: Server) -> float:
        return 1 / sum(other.site == server.site for other in self.deployment.servers)

    def _capacity(self, server: Server) -> float:
        is_planned = server.site in self.generation.reactive
        return self._share(server) * self.deployment.capacity(server.site) if is_planned else 0.0

    def _head(self, server: Server, pins: Sequence[Pin]) -> Orders:
        deployment = self.deployment
        settings = self.deployment.settings
        node = self._node_of[server.site]
        share = self._share(server)
        capacity = self._capacity(server)
        reactive = share * self._reactive[node]
        if share < 1:
            # Its part of the pins is only about its share, and the reactive part takes up the difference.
            left = max(capacity - sum(pin.size for pin in pins), 0)
            reactive = reactive * min(1.0, left / (reactive.sum() or 1))
        return Orders.model_construct(
            name=server.name,
            site=server.site,
            version=deployment.version,
            generation=self.number,
            tenants=deployment.tenants,
            naming=deployment.naming,
            servers=tuple(self._servers.values()),
            parents=tuple(self._parents(node)) if deployment.traits.uses_parents else (),
            capacity=capacity,
            reactive=dict(zip(deployment.pools, reactive.tolist(), strict=True)),
            pin_room=dict(zip(deployment.pools, self._pin_room[node].tolist(), strict=True)),
            slice=settings.slice,
            from_reactive=self.generation.from_reactive,
            window=settings.fill_window,
            fill_rate=settings.fill_rate and settings.fill_rate / 8,
            cooperation=self._cooperation(node) if self.generation.cooperative else None,
            **self._peering._asdict(),
        )

    def _cooperation(self, node: int) -> Cooperation:
        region = self.deployment.region
        sync = self.deployment.settings.sync
        assert sync is not None
        members = [server for server in self.deployment.servers if region[self._node_of[server.site]] == region[node]]
        between, to_origin = self._paths.distances(np.array([self._node_of[server.site] for server in members]))
        names = tuple(server.name for server in members)
        return Cooperation(members=names, between=between.tolist(), to_origin=to_origin.tolist(), sync=sync)

    def _tolls(self) -> Floats | None:
        """Return the tolls by port. A generation's toll on what is no longer a limit is left out."""
        problem = self.deployment.problem
        named = self.generation.tolls
        if problem.bandwidth is None or not named:
            return None
        tolls = np.zeros(problem.bandwidth.topology.links.size + len(problem.capacity))
        tolls[problem.bandwidth.port] = [named.get(name, 0.0) for name in problem.bandwidth.names]
        return tolls

    def _selected_servers(self) -> dict[str, tuple[Ints, Ints]]:
        """Return, for each site, rows of the routes and the node that the plan selected for each."""
        nodes = self._node_of | {None: ORIGIN}
        chosen = dict[str, dict[str, int]]()
        for title in self.generation.titles if self.deployment.problem.bandwidth is not None else ():
            for site, server in title.servers.items():
                if server in nodes:
                    chosen.setdefault(site, {})[title.name] = nodes[server]
        return {site: (self._routes.rows(own), np.array(list(own.values()))) for site, own in chosen.items()}

    def _parents(self, node: int) -> Iterator[str]:
        problem = self.deployment.problem
        while (node := int(problem.costs.parent[node])) != NONE:
            if self._nodes[node] in self._held and problem.capacity[node]:
                yield self._nodes[node]

    def _spaces(self) -> tuple[Floats, Floats]:
        """Return by [node, pool] the reactive space, and the most for pins. A lease's slack is shared by capacity."""
        problem = self.deployment.problem
        split = Split(problem)
        pool_of = dict(zip(problem.catalogue.tenants, split.pool.tolist(), strict=True))
        reactive, pinned = np.zeros((2, len(problem.capacity), len(split.entitled)))
        for site, by_tenant in self.generation.reactive.items():
            for tenant in by_tenant.keys() & pool_of.keys():
                reactive[self._node_of[site], pool_of[tenant]] = by_tenant[tenant]
        for title in self.generation.titles:
            pool = pool_of[self.deployment.tenant_of[host_of(title.name)]]
            for site in title.sources.keys() & self._node_of.keys():
                pinned[self._node_of[site], pool] += title.size
        slack = np.maximum(split.entitled - (reactive + pinned).sum(axis=0), 0)
        room = pinned + np.outer(ratio(problem.capacity, problem.capacity.sum()), slack)
        room[:, -1] = problem.capacity  # The last pool has no lease.
        return reactive, room
