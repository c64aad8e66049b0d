"""Request mapping, the path computation function and multicast."""

import numpy as np
import polars as pl
import pytest
from plain_replay import DAY, World, write_trace

from cachewright import InputError, evaluate, load_scenario, plan, replay
from cachewright.routing.pcf import PathComputation

# a – b – c – d – o, with caches at a and d.
LINE = {
    "topology": {"source": list("abcd"), "target": list("bcdo")},
    "nodes": {"node": ["a", "d"], "capacity": [1, 1]},
    "origin": "o",
    "origin_cost": 5,
}
# Two leaves behind one trunk.
FORK = {"topology": {"source": list("abt"), "target": list("tto")}, "origin": "o", "origin_cost": 10, "warmup": 0}


def world(seed, **more):
    keys = World(seed).keys()
    return load_scenario(**keys | {"previous": None} | more)


def test_each_mapping_by_hand():
    demand = {"site": list("bbb"), "item": list("xyz"), "requests": [1, 10, 100]}
    held, resolvers = {"node": ["a", "d"], "item": ["x", "y"]}, {"node": ["c"]}
    costs = [
        evaluate(load_scenario(**LINE, demand=demand, mapping=mapping, resolvers=resolvers), held).cost
        for mapping in ("anycast", "service-point", "dns")
    ]
    assert costs == [1 + 10 * 2 + 100 * 8, 1 + 10 * (1 + 3) + 100 * (1 + 9), (2 + 3) + 10 * 2 + 100 * 8]


@pytest.mark.parametrize("seed", range(0, 40, 2))
def test_anycast_never_costs_more_than_dns(seed):
    result = plan(world(seed, resolvers=1 + seed % 3, mapping=["anycast", "dns"][seed % 4 == 0]), "greedy")
    mappings = result.summary()["mappings"]
    assert mappings["anycast"]["cost"] <= min(mappings["dns"]["cost"], mappings["service-point"]["cost"]) + 1e-9
    assert mappings[result.summary()["mapping"]]["cost"] == result.cost
    links = result.evaluation.by_link
    assert (links["load"] * links["cost"]).sum() + 1.5 * result.evaluation.origin_traffic == pytest.approx(result.cost)


def test_a_replay_by_dns():
    logs = write_trace([(0, "a", "x"), (1, "a", "x")])
    row = replay(load_scenario(**LINE, logs=logs, mapping="dns", resolvers={"node": ["d"]}, warmup=0), "lru")
    found = row.summary()["strategies"]["lru"]
    assert (found["cost"], found["cost_with_anycast"], found["hits_by_node"]) == (9 + 3, 9, {"a": 0, "d": 1})


def test_dns_needs_resolvers():
    with pytest.raises(InputError, match="resolvers is not set"):
        plan(world(0, mapping="dns"))


class TestPathComputation:
    def test_nodes_come_nearest_first(self):
        links = {"source": list("abcdd"), "target": list("bcdao")}
        demand = {"site": ["a"], "item": ["x"], "requests": [1]}
        network = load_scenario(topology=links, origin="o", origin_cost=9, demand=demand).problem.network
        names = network.topology.nodes
        assert [names[node] for node in PathComputation(network).nearest_first(names.index("a"))] == list("abdco")

    @pytest.mark.parametrize("seed", range(6))
    def test_it_routes_as_the_evaluator_does(self, seed):
        scenario = world(seed)
        result, nodes = plan(scenario, "greedy"), scenario.problem.costs.nodes
        function = PathComputation(scenario.problem.network)
        copies = set(result.placement.rows())
        for site, item, node, _, _ in result.evaluation.selection.rows():
            nearest = [nodes[each] for each in function.nearest_first(nodes.index(site))]
            assert next((name for name in nearest if (name, item) in copies), None) == node


class TestMulticast:
    def test_by_hand(self):
        rows = [(second / DAY, site, "x") for second, site in ((0, "a"), (1, "b"), (2, "a"), (4, "a"))]
        result = replay(load_scenario(**FORK, logs=write_trace(rows), catchment="4s"), "none")
        assert result.strategies.select("cost", "origin_traffic").row(0) == (13 + 12, 2)
        assert result.loads["traffic"].sort().to_list() == [1, 2, 2, 2]
        found = result.summary()["multicast"]["none"]
        assert (found["groups"], found["gain"], found["server_load_saved"], found["mean_delay"]) == (
            2,
            8 / 5,
            0.5,
            13 / 4,
        )

    @pytest.mark.parametrize("seed", range(4))
    def test_no_catchment_is_unicast(self, seed):
        assert replay(world(seed, catchment=0), "lru,hybrid").loads.equals(replay(world(seed), "lru,hybrid").loads)
        found = plan(world(seed, catchment=0), "greedy").summary()["multicast"]
        assert (found["gain"], found["server_load_saved"], found["mean_delay"]) == (1, 0, 0)

    @pytest.mark.parametrize("catchment", [0.1, 1, 10])
    def test_poisson_arrivals_match_the_closed_form(self, catchment):
        rng = np.random.default_rng(0)
        time, site = np.sort(rng.uniform(0, 40_000, 120_000)), rng.choice(["a", "b"], 120_000, p=[0.9, 0.1])
        pl.DataFrame({"time": 1.7e9 + time, "site": site, "item": rng.choice(["x", "y"], 120_000)}).write_parquet(
            "t.parquet"
        )
        scenario = load_scenario(**FORK, logs="t.parquet", catchment=catchment, capacity=0)
        replayed, closed = (
            replay(scenario, "none").summary()["multicast"]["none"],
            plan(scenario).summary()["multicast"],
        )
        assert closed["groups"] == pytest.approx(2 * 60_001 / (1.5 * catchment + 1), rel=0.001)
        assert {key: replayed[key] for key in closed} == pytest.approx(closed, rel=0.02)

    @pytest.mark.parametrize(("what", "fill_cost"), [("fills", 13), ("vod", 24)])
    def test_fills(self, what, fill_cost):
        rows = [(day + hour / 24, site, "x") for day in (0, 1) for hour in range(24) for site in "ab"]
        keys = FORK | {
            "nodes": {"node": ["a", "b"], "capacity": [1, 1]},
            "warmup": "1d",
            "catchment": 1,
            "multicast": what,
        }
        assert (
            replay(load_scenario(**keys, logs=write_trace(rows)), "proactive").strategies["fill_cost"][0] == fill_cost
        )

    def test_only_live(self):
        rows = [(0, site, item) for site in "ab" for item in ("live", "film")]
        keys = {"rules": {"pattern": ["live"], "pin": ["no"]}, "catchment": 1, "multicast": "live"}
        assert replay(load_scenario(**FORK, **keys, logs=write_trace(rows)), "none").strategies["cost"][0] == 13 + 24


def test_a_server_over_its_egress_is_on_the_map():
    nodes = {"node": ["a", "d"], "capacity": [10, 10], "egress": [79, 80]}
    demand = {"site": ["a", "d"], "item": ["x", "x"], "requests": [1, 1]}
    result = plan(
        load_scenario(**LINE | {"nodes": nodes}, demand=demand, items={"item": ["x"], "size": [10]}, period=1)
    )
    result.save("out")
    assert result.evaluation.by_cache["rate"].to_list() == [80, 80]
    with open("out/report.html") as page:  # noqa: PTH123
        assert ["a, over capacity" in line for line in page if 'class="node over"' in line] == [True]
