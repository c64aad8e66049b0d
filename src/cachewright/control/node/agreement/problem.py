"""The basis and the members' summaries → the problem. Every member poses the same one, to the last bit."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from cachewright.control.node.agreement.basis import Basis
from cachewright.control.node.agreement.messages import Summary
from cachewright.control.protocol.orders import Pin
from cachewright.model.arrays import Ints, ratio, totals
from cachewright.model.demand import Catalogue, Demand
from cachewright.model.network import Network
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.model.tenant import host_of
from cachewright.placement.fitting import share_of
from cachewright.placement.objective import with_objective
from cachewright.routing.routes import Routes


@dataclass(frozen=True, eq=False)
class Posed:
    problem: Problem
    files: dict[str, dict[str, float]]  # Title → URL → size.
    speakers: list[str]  # For each cache with room, the server that decides for it.

    def pins(self, items: Ints) -> tuple[Pin, ...]:
        """Return these items as pins, the most requested first."""
        catalogue = self.problem.catalogue
        popularity = totals(self.problem.demand.item, self.problem.demand.requests, len(catalogue))
        titles = (catalogue.items[item] for item in sorted(items.tolist(), key=lambda item: (-popularity[item], item)))
        return tuple(Pin(title=t, urls=tuple(sorted(self.files[t])), size=sum(self.files[t].values())) for t in titles)


class Pooled:
    """The members' summaries, taken in the order of their names.

    Only the region's demand counts. But as in `plan`, a title has all the files that any region has seen.
    """

    def __init__(self, basis: Basis, region: Collection[str], summaries: Iterable[tuple[str, Summary]]) -> None:
        number = {node.name: number for number, node in enumerate(basis.terms.nodes)}
        self.node_of = {server: number[site] for server, site in basis.site_of.items()}
        self.files: dict[str, dict[str, float]] = {}  # Title → URL → size.
        self.asked: list[tuple[str, int, float]] = []  # Title, node, bytes.
        self.held: list[tuple[str, int]] = []
        self.barred: set[str] = set()
        self.pinning: list[str] = []  # The region's servers that aren't drained.
        self.seconds = 0.0
        for server, summary in summaries:
            self.seconds = max(self.seconds, summary.seconds)
            rows = [row for row in summary.titles if host_of(row.title) in basis.tenant_of]
            self.barred |= {row.title for row in rows if not row.may_pin}
            for row in rows:
                known = self.files.setdefault(row.title, {})
                known |= {url: max(size, known.get(url, 0)) for url, size in row.files.items()}
            if server in region:
                self.asked += [(row.title, self.node_of[server], row.sent) for row in rows]
                self.held += [(title, self.node_of[server]) for title in summary.held]
                self.pinning += [] if summary.is_drained else [server]

    def catalogue(self, tenant_of: dict[str, str]) -> Catalogue:
        titles = sorted(self.files)
        tenants = tuple(sorted(set(tenant_of.values())))
        size = np.array([sum(self.files[title].values()) for title in titles])
        tenant = np.array([tenants.index(tenant_of[host_of(title)]) for title in titles])
        return Catalogue(titles, size, tenants, tenant, np.array([title not in self.barred for title in titles]))


def pose(basis: Basis, network: Network, pooled: Pooled) -> Posed:
    """Pose a call's problem. Caches that take no part keep their share of each lease and of the fill budget."""
    terms = basis.terms
    catalogue = pooled.catalogue(basis.tenant_of)
    item_of = {title: item for item, title in enumerate(catalogue.items)}
    item, site = np.array([(item_of[title], node) for title, node, _ in pooled.asked], np.int64).reshape(-1, 2).T
    traffic = np.array([sent for _, _, sent in pooled.asked]) * ratio(terms.replan, pooled.seconds)

    space = np.array([node.pin_space for node in terms.nodes])
    pinning = np.array([pooled.node_of[server] for server in pooled.pinning], np.int64)
    present, servers = (np.bincount(nodes, minlength=len(space)) for nodes in (pinning, list(pooled.node_of.values())))
    capacity = space * ratio(present, servers)
    copies = np.array([(node, item_of[title]) for title, node in pooled.held if title in item_of and capacity[node]])
    whole = Problem(
        Routes(network).costs(),
        catalogue,
        Demand.from_rows(len(catalogue), item, site, ratio(traffic, catalogue.size[item])),
        space,
        np.array([terms.leases.get(tenant, np.inf) for tenant in catalogue.tenants]),
        Placement.of(*copies.reshape(-1, 2).T),
        terms.fill_weight,
        np.inf if terms.fill_budget is None else terms.fill_budget,
        network,
    )
    problem = replace(share_of(whole, float(ratio(capacity.sum(), space.sum()))), capacity=capacity)
    speakers = [pooled.pinning[np.argmax(pinning == node)] for node in np.flatnonzero(capacity)]
    return Posed(with_objective(problem, terms.alpha, basic=False), pooled.files, speakers)
