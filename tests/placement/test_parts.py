"""`certified` on a demand in parts, against one machine that holds it all."""

import numpy as np
import polars as pl
import pytest
from demand_table import ITEMS, NODES, in_parts, write_table
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from cachewright import evaluate, load_scenario, plan
from cachewright.api.plan_result import Plan
from cachewright.model.notices import Notices
from cachewright.placement.methods.certified.quotas import quotas
from cachewright.report.page import render
from cachewright.scenario.demand_parts import _with_margins
from cachewright.scenario.part_planning import plan_in_parts
from cachewright.scenario.plan_run import Planned


def tenants():
    """Unequal sizes, leases, a budget, and earlier copies, of which some are of items that nobody asks for."""
    rng, names = np.random.default_rng(1), np.arange(ITEMS + 50).astype(str)
    owners = rng.choice(["red", "blue", "green"], len(names))
    return {
        "items": {"item": names, "size": rng.integers(20, 400, len(names)), "tenant": owners},
        "previous": {"node": rng.choice(NODES, 400), "item": rng.choice(names, 400)},
        "leases": {"red": "4%", "blue": "8%"},
        "fill_budget": "15%",
        "fill_weight": 0.1,
    }


@pytest.mark.parametrize("more", [dict, tenants])
def test_the_plan_is_as_good_and_its_bound_is_true(monkeypatch, more):
    scenario = load_scenario(**write_table(monkeypatch) | more())
    parted, whole = in_parts(scenario), plan(scenario)
    assert parted.summary()["stats"]["parts"] == 3
    assert not evaluate(scenario, parted).violations
    assert parted.gap < 0.005
    assert whole.lower_bound <= parted.cost
    assert parted._solution.lower_bound <= whole.cost


@pytest.mark.parametrize("more", [dict, tenants])
def test_the_results_are_those_of_all_the_rows(monkeypatch, more):
    scenario = load_scenario(**write_table(monkeypatch) | more())
    parted = in_parts(scenario)
    whole = Plan(Planned(scenario._inputs, "certified", parted._solution, evaluate(scenario, parted)), 0)
    for name, table in whole._tables.items():
        assert_frame_equal(parted._tables[name], table, rel_tol=1e-9, abs_tol=1e-6)
    assert parted.evaluation.summary() == pytest.approx(whole.evaluation.summary())
    assert parted.evaluation.move == (whole.evaluation.move and pytest.approx(whole.evaluation.move))
    assert parted.evaluation.selection.equals(whole.evaluation.selection)
    assert parted.summary()["input"] == whole.summary()["input"]
    assert render(parted._report) == render(whole._report)  # So the report reads no more than the margins.


@pytest.mark.parametrize(
    ("change", "keys"),
    [
        ({}, {"capacity": 1}),
        ({}, {"capacity": 0.5}),
        ({"item": pl.lit("only")}, {"capacity": 1}),
        ({"requests": pl.lit(0)}, {}),
        ({}, {"topology": None, "origin": (), "origin_cost": None, "link_cost": None}),
    ],
    ids=["fewer copies than parts", "nothing fits", "empty parts", "no requests", "one cache"],
)
def test_odd_problems(monkeypatch, change, keys):
    keys = write_table(monkeypatch) | keys
    pl.read_parquet("demand.parquet").with_columns(**change).write_parquet("demand.parquet")
    scenario = load_scenario(**keys)
    parted, whole = in_parts(scenario), plan(scenario)
    assert parted.cost == pytest.approx(evaluate(scenario, parted).cost)
    assert parted._solution.lower_bound <= whole.cost * (1 + 1e-12)
    assert parted.cost <= 1.05 * whole.cost
    parted.save("out")


def test_what_needs_every_row_is_planned_here(monkeypatch):
    scenario, why_not = load_scenario(**write_table(monkeypatch), method="greedy", selection=True), Notices()
    assert plan_in_parts(scenario._settings, lambda: scenario.problem, print, why_not) is None
    assert next(iter(why_not)).text.endswith("because of method, selection.")


@given(st.lists(st.integers(0, 50), min_size=1, max_size=8), st.integers(0, 200))
def test_quotas_add_up_to_the_limit_in_whole_items(copies, room):
    usage = 3.0 * np.column_stack([copies, copies])
    shares, unlimited = quotas(usage, np.array([3.0 * room, np.inf]), grain=3).T
    assert (shares.sum(), unlimited.min()) == (3 * room, np.inf)
    assert (shares >= 0).all()
    assert not (shares % 3).any()
    assert sum(copies) > room or (shares >= usage[:, 0]).all()


AMOUNTS = st.lists(st.sampled_from([0, 1e-20, 0.1, 1, 7, 1e6]), min_size=3, max_size=3)


@given(st.lists(AMOUNTS, min_size=1, max_size=6))
def test_margins_are_true_and_lose_no_item(rows):
    by_item, by_site = np.sum(rows, axis=1, dtype=float), np.sum(rows, axis=0, dtype=float)
    demand = _with_margins(by_item, by_site)
    assert np.bincount(demand.item, demand.requests, len(rows)) == pytest.approx(by_item, abs=1e-6)
    assert np.bincount(demand.site, demand.requests, 3) == pytest.approx(by_site, abs=1e-6)
    assert (set(demand.item), set(demand.site)) == (set(np.flatnonzero(by_item)), set(np.flatnonzero(by_site)))
