import pytest
from reference import Case, copies_of

from cachewright import load_scenario, plan


@pytest.mark.parametrize("seed", range(60))
def test_lazy_greedy_equals_the_naive_one(seed):
    case = Case(seed, sites=4, nodes=4, items=6)
    result = plan(case.problem(), "greedy")
    assert case.feasible(copies_of(result))
    assert result.cost == pytest.approx(case.score(copies_of(result)))
    assert result.cost == pytest.approx(case.score(case.naive_greedy()))


@pytest.mark.parametrize("seed", range(40))
def test_local_is_feasible(seed):
    case = Case(seed, sites=4, nodes=4, items=6, wild_sizes=seed % 2)
    assert case.feasible(copies_of(plan(case.problem(), "local")))


def two_tiers(**keys):
    return load_scenario(
        topology={"source": ["a", "b"], "target": ["hub", "hub"]},
        nodes={"node": ["a", "b", "hub"], "capacity": [1, 1, 1], "parent": ["hub", "hub", None]},
        demand={"site": list("aaabbb"), "item": list("xyzxyz"), "requests": [9, 5, 4, 8, 1, 4]},
        origin="hub",
        **keys,
    )


def test_a_local_parent_holds_what_its_children_miss():
    assert plan(two_tiers(), "local").placement.rows() == [("a", "x"), ("hub", "z"), ("b", "x")]


def test_local_keeps_a_copy_unless_a_new_one_repays_its_fill():
    held = {"node": ["a"], "item": ["y"]}
    assert ("a", "x") in plan(two_tiers(previous=held, fill_weight=3), "local").placement.rows()
    assert ("a", "y") in plan(two_tiers(previous=held, fill_weight=5), "local").placement.rows()


def test_a_previous_copy_stays_in_space_that_nothing_wants():
    scenario = load_scenario(
        demand={"site": ["s"], "item": ["new"], "requests": [5]},
        items={"item": ["new", "old", "big"], "size": [1, 1, 5]},
        previous={"node": ["cache"] * 3, "item": ["old", "big", "gone"]},
        capacity=2,
    )
    assert plan(scenario, "greedy").changes.rows() == [
        ("remove", "cache", "big", 5),
        ("remove", "cache", "gone", None),
        ("add", "cache", "new", 1),
    ]
