"""The terms and the members' summaries → the problem. Every member poses the same one, to the last bit."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from cachewright.control.node.agreement.messages import Summary
from cachewright.control.protocol.orders import Orders, Pin, Terms
from cachewright.model.arrays import NONE, Ints, ratio, totals
from cachewright.model.demand import Catalogue, Demand
from cachewright.model.network import Network, Topology
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.fitting import share_of
from cachewright.placement.objective import with_objective
from cachewright.routing.routes import Routes


@dataclass(frozen=True, eq=False)
class Posed:
    problem: Problem
    files: dict[str, dict[str, float]]  # Title → URL → size.
    speakers: list[int]  # For each cache with room, the server that decides for it.

    def pins(self, items: Ints) -> tuple[Pin, ...]:
        """The most requested first."""
        demand, catalogue = self.problem.demand, self.problem.catalogue
        popularity = totals(demand.item, demand.requests, len(catalogue))
        titles = (catalogue.items[item] for item in sorted(items.tolist(), key=lambda item: (-popularity[item], item)))
        return tuple(Pin(title=t, urls=tuple(sorted(self.files[t])), size=sum(self.files[t].values())) for t in titles)


def network_of(terms: Terms) -> Network:
    nodes, cost = terms.nodes, np.array(terms.link_cost)
    number = {node.name: number for number, node in enumerate(nodes)}
    links, unknown = (
        np.array([[number[end] for end in link] for link in terms.links]).reshape(-1, 2),
        np.full((len(nodes), 2), np.nan),
    )
    topology = Topology(tuple(node.name for node in nodes), links, cost, np.full(len(cost), np.nan), unknown)
    parent, has_cache = (
        np.array([NONE if node.parent is None else number[node.parent] for node in nodes]),
        np.array([node.has_cache for node in nodes]),
    )
    return Network(
        topology,
        np.array([number[name] for name in terms.origins]),
        terms.origin_cost,
        parent,
        has_cache,
        unknown[:, 0],
    )


def nodes_of_servers(orders: Orders) -> list[int]:
    assert orders.terms is not None
    number = {node.name: number for number, node in enumerate(orders.terms.nodes)}
    return [number[server.site] for server in orders.servers]


class Pooled:
    """The members' summaries, taken in the order of their numbers.

    Only the region's demand counts. But as in `plan`, a title has all the files that any region has seen.
    """

    def __init__(self, orders: Orders, region: Collection[int], summaries: Iterable[tuple[int, Summary]]) -> None:
        self.files: dict[str, dict[str, float]] = {}  # Title → URL → size.
        self.asked: list[tuple[str, int, float]] = []  # Title, node, bytes.
        self.held: list[tuple[str, int]] = []
        self.barred: set[str] = set()
        self.pinning: list[int] = []  # The region's servers that aren't drained.
        self.seconds, hosts = 0.0, {tenant.name for tenant in orders.tenants}
        for server, summary in summaries:
            node, self.seconds = nodes_of_servers(orders)[server], max(self.seconds, summary.seconds)
            rows = [row for row in summary.titles if row.title.partition("/")[0] in hosts]
            self.barred |= {row.title for row in rows if not row.may_pin}
            for row in rows:
                known = self.files.setdefault(row.title, {})
                known |= {url: max(size, known.get(url, 0)) for url, size in row.files.items()}
            if server in region:
                self.asked += [(row.title, node, row.sent) for row in rows]
                self.held += [(title, node) for title in summary.held]
                self.pinning += [] if summary.is_drained else [server]

    def catalogue(self, hosts: tuple[str, ...]) -> Catalogue:
        titles = sorted(self.files)
        size = np.array([sum(self.files[title].values()) for title in titles])
        tenant = np.array([hosts.index(title.partition("/")[0]) for title in titles])
        return Catalogue(titles, size, hosts, tenant, np.array([title not in self.barred for title in titles]))


def pose(orders: Orders, network: Network, pooled: Pooled) -> Posed:
    """Caches that take no part keep their share of each lease and of the fill budget, as other regions do."""
    terms, catalogue = orders.terms, pooled.catalogue(tuple(sorted(tenant.name for tenant in orders.tenants)))
    assert terms is not None
    item_of = {title: item for item, title in enumerate(catalogue.items)}
    item, site = np.array([(item_of[title], node) for title, node, _ in pooled.asked], np.int64).reshape(-1, 2).T
    traffic = np.array([sent for _, _, sent in pooled.asked]) * ratio(terms.replan, pooled.seconds)

    space = np.array([node.pin_space for node in terms.nodes])
    node_of = np.array(nodes_of_servers(orders))
    present, servers = (np.bincount(nodes, minlength=len(space)) for nodes in (node_of[pooled.pinning], node_of))
    capacity = space * ratio(present, servers)
    copies = np.array([(node, item_of[title]) for title, node in pooled.held if title in item_of and capacity[node]])
    whole = Problem(
        Routes(network).costs(),
        catalogue,
        Demand.from_rows(len(catalogue), item, site, ratio(traffic, catalogue.size[item])),
        space,
        np.array([terms.leases.get(host, np.inf) for host in catalogue.tenants]),
        Placement.of(*copies.reshape(-1, 2).T),
        terms.fill_weight,
        np.inf if terms.fill_budget is None else terms.fill_budget,
        network,
    )
    problem = replace(share_of(whole, float(ratio(capacity.sum(), space.sum()))), capacity=capacity)
    speakers = [min(each for each in pooled.pinning if node_of[each] == node) for node in np.flatnonzero(capacity)]
    return Posed(with_objective(problem, terms.alpha, basic=False), pooled.files, speakers)
