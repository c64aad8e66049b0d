from collections import Counter
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

from cachewright import InputError, evaluate, load_scenario


def line(**keys):
    """a - b - c - origin"""
    defaults = {
        "topology": {"source": ["a", "b"], "target": ["b", "c"], "cost": [1, 2], "capacity": [80, None]},
        "demand": {"site": ["a", "a", "c"], "item": ["x", "y", "x"], "requests": [3, 1, 2], "weight": [1, 5, None]},
        "items": {"item": ["x", "y"], "size": [10, 40], "tenant": ["red", "blue"]},
    }
    return load_scenario(**defaults | {"link_cost": "cost", "origin": "c", "origin_cost": 2, "capacity": 10} | keys)


def test_a_case_worked_by_hand():
    scores = evaluate(line(period=10, fill_weight=0.5), {"node": ["b"], "item": ["x"]})
    # c is as far from the copy as from the origin, and the tie goes to the copy.
    assert scores.cost == 30 * 1 + 5 * 40 * 5 + 20 * 2 + 0.5 * 10 * 4
    assert scores.cost_without_caches == 30 * 5 + 5 * 40 * 5 + 20 * 2
    assert (scores.hit_ratio, scores.byte_hit_ratio) == (5 / 6, 50 / 90)
    assert (scores.mean_distance, scores.origin_traffic) == ((3 + 5 + 4) / 6, 40)
    assert scores.by_link.select("load_without_caches", "load", "utilisation").rows() == [
        (70, 70, pytest.approx(0.7)),
        (70, 60, None),
    ]
    assert scores.by_site.select("site", "hit_ratio", "worst_link_load").rows() == [("a", 0.75, 70), ("c", 1, 20)]
    assert scores.by_tenant.select("tenant", "used", "cost", "mean_link_load").rows() == [
        ("blue", 0, 1000, 40),
        ("red", 10, 90, 25),
    ]
    assert scores.summary()["mean_link_utilisation"] == pytest.approx(0.7)


def test_broken_limits_are_named():
    scores = evaluate(line(leases={"red": 10}), {"node": ["a", "b", "b"], "item": ["x", "x", "y"]})
    assert scores.violations == ["the capacity of 'b'", "the lease of 'red'"]


def test_costs_have_no_link_loads():
    costs = {"site": ["s", "s"], "node": ["n", "origin"], "cost": [1, 4]}
    scenario = load_scenario(costs=costs, demand={"site": ["S"], "item": ["x"], "requests": [2]}, capacity=1)
    scores = evaluate(scenario, {"node": ["n"], "item": ["x"]})
    assert (scores.cost, scores.cost_without_caches) == (2, 8)
    with pytest.raises(InputError, match="need paths"):
        _ = scores.by_link


@pytest.mark.parametrize("seed", range(25))
def test_parents_and_loads_equal_a_plain_walk(seed):
    rng = np.random.default_rng(seed)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(9, 4, 0.5, seed=seed), str)
    nx.set_edge_attributes(graph, {edge: rng.uniform(1, 9) for edge in graph.edges}, "cost")
    names = sorted(graph)
    parent = {name: str(rng.integers(int(name))) if name != "0" and rng.random() < 0.6 else None for name in names}
    capacity = {name: int(rng.random() < 0.6) * 9 for name in names}
    copies = [(name, item) for name in names for item in "xyz" if capacity[name] and rng.random() < 0.25]
    demand = [(name, item, rng.uniform(1, 5)) for name in names for item in "xyz"]

    def walk(stops):
        return [hop for leg in pairwise(stops) for hop in pairwise(nx.shortest_path(graph, *leg, weight="cost"))]

    def length(stops):
        return sum(graph.edges[hop]["cost"] for hop in walk(stops))

    cost, load = 0, Counter()
    for site, item, requests in demand:
        start, upward = [site], [site]
        while not capacity[start[-1]] and parent[start[-1]]:
            start.append(parent[start[-1]])
        while parent[upward[-1]]:
            upward.append(parent[upward[-1]])
        ways = [(length([*start, node]), [*start, node]) for node, held in copies if held == item]
        ways += [(length([*upward, gateway]) + 3, [*upward, gateway]) for gateway in "45"]
        distance, stops = min(ways)
        cost += distance * requests
        for hop in walk(stops):
            load[frozenset(hop)] += requests

    def frame(columns, rows):
        return {name: [row[k] for row in rows] for k, name in enumerate(columns.split())}

    scenario = load_scenario(
        topology=frame("source target cost", list(graph.edges(data="cost"))),
        nodes=frame("node capacity parent", [(name, capacity[name], parent[name]) for name in names]),
        demand=frame("site item requests", demand),
        link_cost="cost",
        origin=["4", "5"],
        origin_cost=3,
    )
    scores = evaluate(scenario, frame("node item", copies))
    assert scores.cost == pytest.approx(cost)
    for source, target, measured in scores.by_link.select("source", "target", "load").rows():
        assert measured == pytest.approx(load[frozenset((source, target))])
