"""What planners must have in common to pose the same problem, in an order that no table's rows decide."""

import hashlib
from typing import Self

import numpy as np

from cachewright.control.protocol.fields import Message
from cachewright.control.protocol.orders import Orders, Terms
from cachewright.model.arrays import NONE
from cachewright.model.naming import Naming
from cachewright.model.network import Network, Topology


class Basis(Message):
    terms: Terms
    naming: Naming
    tenant_of: dict[str, str]  # By host.
    site_of: dict[str, str]  # By server.

    @classmethod
    def of(cls, orders: Orders) -> Self:
        assert orders.terms is not None
        tenant_of = dict(sorted((host.name, tenant.name) for tenant in orders.tenants for host in tenant.hosts))
        site_of = dict(sorted((server.name, server.site) for server in orders.servers))
        return cls(terms=_by_name(orders.terms), naming=orders.naming, tenant_of=tenant_of, site_of=site_of)

    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json(exclude_defaults=True).encode()).hexdigest()

    def network(self) -> Network:
        terms = self.terms
        number = {node.name: number for number, node in enumerate(terms.nodes)}
        links = np.array([[number[end] for end in link] for link in terms.links]).reshape(-1, 2)
        unknown = np.full((len(number), 2), np.nan)
        topology = Topology(tuple(number), links, np.array(terms.link_cost), np.full(len(links), np.nan), unknown)
        origins = np.array([number[name] for name in terms.origins])
        parent = np.array([NONE if node.parent is None else number[node.parent] for node in terms.nodes])
        has_cache = np.array([node.has_cache for node in terms.nodes])
        return Network(topology, origins, terms.origin_cost, parent, has_cache, unknown[:, 0])


def _by_name(terms: Terms) -> Terms:
    """Return the terms with everything in the order of its name, and the regions numbered in that order."""
    nodes = sorted(terms.nodes, key=lambda node: node.name)
    regions = list(dict.fromkeys(node.region for node in nodes))
    links = sorted(zip(map(sorted, terms.links), terms.link_cost, strict=True))
    return terms.model_copy(
        update={
            "nodes": tuple(node.model_copy(update={"region": regions.index(node.region)}) for node in nodes),
            "links": tuple(tuple(ends) for ends, _ in links),
            "link_cost": tuple(cost for _, cost in links),
            "origins": tuple(sorted(terms.origins)),
            "leases": dict(sorted(terms.leases.items())),
        }
    )
