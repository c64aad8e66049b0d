"""Random small problems, and plain answers to them that share no code with the product."""

import itertools
import math

import numpy as np

from cachewright import build_problem


class Case:
    def __init__(self, seed, sites=3, nodes=3, items=4, wild_sizes=False):
        rng = np.random.default_rng(seed)
        self.cost = rng.uniform(0, 10, (sites, nodes))
        self.cost[rng.random((sites, nodes)) < 0.1] = np.inf
        self.origin_cost = rng.uniform(2, 12, sites)
        self.requests = rng.uniform(0, 10, (sites, items)) * (
            rng.random((sites, items)) < rng.choice([0, 0.6, 1], p=[0.05, 0.6, 0.35])
        )
        self.size = (
            np.round(10 ** rng.uniform(0, 12, items))
            if wild_sizes
            else rng.integers(1, rng.choice([2, 6]), items) * 1.0
        )
        self.capacity = np.round(self.size.sum() * rng.uniform(0.1, 0.6, nodes)) * (rng.random(nodes) < 0.85)
        self.tenant = [str(name) for name in rng.choice(["a", "b"], items)]
        lease = round(self.size.sum() * rng.choice([0, 0.3, 0.8]))
        self.leases = {self.tenant[0]: lease} if rng.random() < 0.6 else {}
        self.previous = rng.random((nodes, items)) < rng.choice([0, 0.4])
        self.fill_cost = rng.uniform(0, 15, nodes) * rng.choice([0, 1])
        self.fill_budget = round(self.size.sum() * rng.uniform(0, 0.7)) if rng.random() < 0.3 else math.inf

    def problem(self):
        return build_problem(**vars(self))

    def score(self, copies):
        total = sum(self.size[i] * self.fill_cost[n] for n, i in copies if not self.previous[n, i])
        for (site, item), requests in np.ndenumerate(self.requests):
            nearest = min([self.origin_cost[site], *(self.cost[site, n] for n, i in copies if i == item)])
            total += self.size[item] * requests * nearest
        return total

    def feasible(self, copies):
        return (
            all(sum(self.size[i] for n, i in copies if n == node) <= room for node, room in enumerate(self.capacity))
            and all(
                sum(self.size[i] for _, i in copies if self.tenant[i] == t) <= room for t, room in self.leases.items()
            )
            and sum(self.size[i] for n, i in copies if not self.previous[n, i]) <= self.fill_budget
        )

    def pairs(self):
        return list(itertools.product(range(len(self.capacity)), range(len(self.size))))

    def optimum(self):
        """By exhaustive search."""
        best, pairs = math.inf, self.pairs()
        stack = [(0, [])]
        while stack:
            start, copies = stack.pop()
            best = min(best, self.score(copies))
            stack += [(k + 1, more) for k in range(start, len(pairs)) if self.feasible(more := [*copies, pairs[k]])]
        return best

    def naive_greedy(self):
        copies = []
        while True:
            now = self.score(copies)
            fitting = [pair for pair in self.pairs() if pair not in copies and self.feasible([*copies, pair])]
            gains = {pair: (now - self.score([*copies, pair])) / self.size[pair[1]] for pair in fitting}
            if not gains or max(gains.values()) <= 1e-9:
                return copies
            copies.append(max(gains, key=gains.get))


def copies_of(plan):
    return [(int(node), int(item)) for node, item in plan.placement.iter_rows()]


def log_line(path, size=100, client="198.18.0.1", time="01/Mar/2026:10:00:00 +0000", status=200, agent="player/1"):
    return f'{client} - - [{time}] "GET {path} HTTP/1.1" {status} {size} "-" "{agent}"\n'


def medium_problem(items=3000):
    """Twelve caches in a plane, each holding a thirtieth of a Zipf catalogue."""
    rng = np.random.default_rng(1)
    place = rng.uniform(0, 100, (12, 2))
    requests = rng.lognormal(0, 1, (12, items)) * 1000 / np.arange(1, items + 1) ** 0.8
    cost = np.linalg.norm(place[:, None] - place, axis=2)
    return build_problem(cost=cost, origin_cost=100 + cost[0], requests=requests, capacity=items // 30)
