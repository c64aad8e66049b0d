"""One whole choice: the sites, and which of them are origins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cachewright.errors import InputError, some
from cachewright.model import units
from cachewright.model.arrays import Ints
from cachewright.routing.paths import shortest_paths
from cachewright.siting.exchange import exchange
from cachewright.siting.question import Question
from cachewright.siting.registry import method_named


class Roles(NamedTuple):
    edges: Ints
    origins: Ints

    @property
    def sites(self) -> Ints:
        return np.concatenate([self.origins, self.edges])


class Choice(NamedTuple):
    roles: Roles
    lower_bound: float | None
    stopped: str | None


def choose_sites(question: Question, method: str, origin_count: int, fixed: Roles, today: Roles) -> Choice:
    _check(question)
    sites, bound, stopped = method_named(method)(question)
    if len(cut_off := question.clients[np.isinf(question.distances(sites))]):
        names = some(question.topology.nodes[node] for node in cut_off)
        raise InputError(f"The sites that {method} chooses can't be reached from {names}. Use optimal or k-center.")
    eligible = sites[~np.isin(sites, fixed.edges)]
    origins = eligible[:origin_count]  # The paper's methods choose the origins first.
    if bound is not None and origin_count:
        # Misses go to the origins, so those are the sites nearest to everyone.
        allowed = np.isin(np.arange(len(question.allowed)), eligible)
        origins = exchange(replace(question, count=origin_count, allowed=allowed, fixed=fixed.origins), today.origins)
    return Choice(Roles(np.setdiff1d(sites, origins), np.sort(origins)), bound, stopped)


def _check(question: Question) -> None:
    names, island = question.topology.nodes, shortest_paths(question.topology).island
    if question.count > question.allowed.sum():
        raise InputError(
            f"{units.count(question.count, 'site')} are asked for, edges and origins together, but there are only "
            f"{units.count(int(question.allowed.sum()), 'candidate node')}. Ask for fewer, or exclude fewer nodes."
        )
    if len(cut_off := question.clients[~np.isin(island[question.clients], island[question.allowed])]):
        raise InputError(
            f"No choice can reach {some(names[node] for node in cut_off)}: every node connected to them is excluded. "
            "Allow one of them."
        )
    needy = np.setdiff1d(island[question.clients], island[question.fixed])
    if len(needy) > question.count - len(question.fixed):
        small = needy[np.argsort(-np.bincount(island)[needy], kind="stable")][question.count - len(question.fixed) :]
        raise InputError(
            f"No choice can reach every site: the network has {len(np.unique(island[question.clients]))} unconnected "
            f"parts with demand, which leaves out such nodes as "
            f"{some(names[node] for node in question.clients[np.isin(island[question.clients], small)])}. "
            f"Ask for at least {len(needy) + len(question.fixed)} sites in all, or give the real demand."
        )
