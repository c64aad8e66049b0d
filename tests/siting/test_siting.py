import itertools

import networkx as nx
import numpy as np
import polars as pl
import pytest

from cachewright import InputError, load_scenario, plan, site


def random_network(seed):
    rng = np.random.default_rng(seed)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(11, 3, 0.4, seed=seed), str)
    links = [(*link, int(rng.integers(0, 3)) if seed % 2 else rng.uniform(1, 9)) for link in graph.edges]
    graph.add_weighted_edges_from(links)
    weight = {node: int(rng.integers(1, 50)) for node in graph if rng.random() < 0.8}
    keys = {
        "topology": pl.DataFrame(links, ["source", "target", "cost"], orient="row"),
        "demand": {"site": list(weight), "item": ["x"] * len(weight), "requests": list(weight.values())},
    }
    return load_scenario(**keys, link_cost="cost"), dict(nx.all_pairs_dijkstra_path_length(graph)), weight


def network(links, **keys):
    return load_scenario(
        topology=pl.DataFrame([tuple(link) for link in links.split()], ["source", "target"], orient="row"), **keys
    )


@pytest.mark.parametrize("seed", range(30))
def test_both_equal_exhaustive_search(seed):
    scenario, distance, weight = random_network(seed)
    caches, rules = 1 + seed % 3, {"fix": ["0"], "exclude": ["1", "2"]} if seed % 5 == 0 else {}
    choices = [
        [min(distance[client][node] for node in sites) for client in weight]
        for sites in itertools.combinations(distance, caches + 1)
        if not rules or ("0" in sites and not {"1", "2"} & set(sites))
    ]
    median, centre = (site(scenario, caches, method=method, **rules) for method in ("optimal", "k-center"))
    assert median.mean_distance == pytest.approx(np.average(choices, axis=1, weights=list(weight.values())).min())
    assert centre.max_distance == pytest.approx(np.max(choices, axis=1).min())
    for result in (median, centre):
        assert result.gap == pytest.approx(0, abs=1e-8)
        assert result.sites["role"].to_list() == ["origin"] + ["edge"] * caches
        assert not rules or ("0", "edge") in result.sites.rows()


def test_swing_by_hand():
    # On a line, each node's inner neighbour is a first choice: b to f, by distances 16, 13, 12, 13 and 16.
    picks = [site(network("ab bc cd de ef fg"), caches, method="swing").sites["node"].to_list() for caches in range(7)]
    assert [sorted(set(now) - set(before)) for before, now in itertools.pairwise([[], *picks])] == [
        [node] for node in "dfcbega"
    ]
    assert {nodes[0] for nodes in picks} == {"d"}


@pytest.mark.parametrize(("method", "chance"), [("pop", 0.8), ("cls", 3 / 7)])
def test_the_references_draw_by_their_weights(method, chance):
    scenario = network("ab bc", demand={"site": ["a", "b"], "item": ["x", "x"], "requests": [2, 8]})
    drawn = [site(scenario, 0, method=method, seed=seed).sites["node"][0] for seed in range(150)]
    assert drawn.count("b") / 150 == pytest.approx(chance, abs=0.1)


def test_plan_takes_the_sites_and_site_says_what_to_switch():
    links, before = "ab bc cd de", {"site": list("ace"), "item": list("xxx"), "requests": [5, 9, 1]}
    site(network(links, demand=before), 1).save("out")
    assert plan(network(links, demand=before, sites="out/sites.csv", capacity=1)).placement.rows() == [("a", "x")]
    assert site(network(links, demand=before, sites="out/sites.csv"), 1).changes.is_empty()
    later = site(network(links, demand=before | {"requests": [1, 9, 5]}, sites="out/sites.csv"), 1, sweep=range(4))
    assert later.changes.rows() == [("switch off", "a", "edge"), ("switch on", "e", "edge")]
    assert later.sweep["mean_distance"].to_list() == pytest.approx([12 / 15, 2 / 15, 0, 0])
    later.save("out")


def test_each_unconnected_part_gets_a_site():
    result = site(network("ab bc cd xy"), 0, origins=2)
    assert (result.max_distance, result.mean_distance) == (2, pytest.approx(5 / 6))
    assert "reach an edge but no origin" in str(site(network("ab bc cd xy"), 1, method="k-center").summary()["notices"])


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"caches": 5}, "only 5 candidate nodes"),
        ({"caches": 0}, "No choice can reach every site"),
        ({"caches": 1, "exclude": ["x", "y"]}, "No choice can reach 'x', 'y'"),
        ({"caches": 1, "fix": ["a", "b"]}, "2 are fixed"),
        ({"caches": 1, "fix": ["a"], "exclude": ["A"]}, "only one of"),
        ({"caches": 1, "fix": ["aa"]}, "Did you mean 'a'"),
        ({"caches": -1}, "0 or more"),
        ({"caches": 1, "method": "kcenter"}, "Did you mean 'k-center'"),
    ],
)
def test_bad_questions(keys, said):
    with pytest.raises(InputError, match=said):
        site(network("ab bc xy"), **keys)


def test_the_command(cli, write):
    summary = cli(
        "site", "--topology", write("l.csv", "source,target\na,b\nb,c\n"), "--caches", 1, "--sweep", "--json"
    ).summary
    assert (summary["method"], summary["max_distance"], len(summary["sweep"])) == ("optimal", 1, 3)
    assert pl.read_csv("out/sites.csv").columns == ["node", "role"]
