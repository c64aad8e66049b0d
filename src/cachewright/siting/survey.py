"""What a set of sites means for the network, if each client is served by its nearest."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from cachewright.evaluation.dimensioning import distance_shares
from cachewright.model.arrays import NONE, Floats, ratio, totals
from cachewright.model.network import Network
from cachewright.routing.routes import Routes
from cachewright.siting.question import Question
from cachewright.siting.roles import Roles


class Survey:
    def __init__(self, question: Question, roles: Roles, period: float | None, egress: Floats) -> None:
        self.question, self.roles, self._period = question, roles, period
        self.distance = question.distances(roles.sites)
        self.mean_distance, self.max_distance = question.mean(roles.sites), float(self.distance.max())
        self._server = roles.sites[question.distance[:, roles.sites].argmin(axis=1)]
        nodes = np.arange(len(question.weight))
        self.network = Network(
            question.topology, roles.origins, 0.0, np.full(len(nodes), NONE), np.isin(nodes, roles.edges), egress
        )

    @cached_property
    def path_lengths(self) -> pl.DataFrame:
        return distance_shares(self.distance, self.question.share)

    @cached_property
    def by_site(self) -> pl.DataFrame:
        question, sites = self.question, self.roles.sites

        def total(values: Floats) -> Floats:
            return totals(self._server, values, len(question.weight))[sites]

        traffic = total(question.weight[question.clients])
        columns = {
            "node": [question.topology.nodes[node] for node in sites],
            "role": ["origin"] * len(self.roles.origins) + ["edge"] * len(self.roles.edges),
            "clients": total(np.ones(len(self.distance))),
            "share": total(question.share),
            "mean_distance": ratio(total(question.share * self.distance), total(question.share)),
            "traffic": traffic,
            "rate": self._rate(traffic),
            "egress": self.network.egress[sites],
        }
        return pl.DataFrame(columns).fill_nan(None)

    @cached_property
    def by_link(self) -> pl.DataFrame:
        question, topology = self.question, self.question.topology
        routes = Routes(replace(self.network, origins=self.roles.sites))
        by_arc = (question.weight[question.clients] @ routes.arcs(question.clients, self._server)).reshape(-1, 2)
        names = pl.Series(topology.nodes)
        columns = {
            "source": names.gather(topology.links[:, 0]),
            "target": names.gather(topology.links[:, 1]),
            "load": by_arc.sum(axis=1),
            "rate": self._rate(by_arc.max(axis=1)),
            "capacity": topology.link_capacity,
        }
        return pl.DataFrame(columns).fill_nan(None)

    def _rate(self, traffic: Floats) -> Floats:
        return 8 * traffic / (self._period or np.nan)
