"""The controller hands the plan's selection, and the tolls, to the caches."""

from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from plain_replay import DAY, MONDAY

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.fleet.fleet import FleetState
from cachewright.control.controller.history import recorder
from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.store import Store
from cachewright.control.protocol.reports import Report
from cachewright.settings.scenario_file import load_settings

TITLES, SIZE, EACH_DAY = 60, 900_000, 7200  # 600 kb/s.


@pytest.fixture(params=["every request", "sums and a sample"])
def planned(request, write, monkeypatch):
    """The site s has next to no cache. `near` is a hop away, `far` three, and the origin two."""
    if request.param != "every request":
        for name in ("LEAST_ROOM", "MOST_ROOM"):
            monkeypatch.setattr(recorder, name, 12_000)

    def planned(strategy, near, to_origin):
        links = f"source,target,cost,capacity\ns,near,1,{near}\ns,far,3,\ns,o,2,{to_origin}\n"
        keys = {
            "topology": write("links.csv", links),
            "nodes": write("nodes.csv", "node,capacity\ns,1\nnear,1GB\nfar,1GB\n"),
            "agents": write("agents.csv", "node,address\ns,8081\nnear,8091\nfar,8101\n"),
            "tenants": write("tenants.csv", "host,origin\ntv.example,127.0.0.1:9\n"),
            **{"link_cost": "cost", "origin": ["o"], "origin_cost": 0, "fill_weight": 0},
        }
        deployment = read_deployment(load_settings(None, keys | {"strategy": strategy, "max_utilisation": 0.5}))
        controller = Controller(Store(Path("state")), Rollout(deployment), 60, lambda: MONDAY + 3 * DAY)
        stack.callback(controller.store.close)
        for day in range(3):
            counts = [
                {"time": MONDAY + day * DAY + 12 * n, "url": f"tv.example/{n % TITLES}", "bytes": SIZE, "requests": 1}
                for n in range(EACH_DAY)
            ]
            controller.take_report("s", Report(stream="0" * 8, number=day + 1, counts=counts))
        assert (controller.recorder.history(MONDAY + 3 * DAY, controller.deployment.sites).summary is None) == (
            request.param == "every request"
        )
        controller.replan(apply=True, reason="operator")
        return controller.generation, controller.servers()["s"][1]

    with ExitStack() as stack:
        yield planned


def orders_of_s(builder, **held):
    names = frozenset(["s", "near", "far"])
    return builder.orders("s", FleetState({name: held.get(name, ()) for name in names}, names, names)).whole()


def test_routes_follow_the_selection(planned):
    generation, builder = planned("proactive", "400kbps", "1bps")
    near, far = ([title.name for title in generation.titles if site in title.sources] for site in ("near", "far"))
    first = Counter(peers[0] for peers in orders_of_s(builder, near=near, far=far).routes.values())
    assert first == pytest.approx({"near": 20, "far": 40}, abs=1)
    # No route leads to what isn't there.
    assert {peer for peers in orders_of_s(builder, near=near).routes.values() for peer in peers} <= {"near"}


@pytest.mark.parametrize("strategy", ["cooperative", "auto"])
def test_managers_get_distances_with_the_tolls(planned, strategy):
    generation, builder = planned(strategy, "1Gbps", "1bps")
    cooperation = orders_of_s(builder).cooperation
    assert list(generation.tolls) == ["o -> s"]
    assert np.array(cooperation.to_origin) - generation.tolls["o -> s"] == pytest.approx([2, 3, 5])
    assert cooperation.between[0] == pytest.approx((0, 1, 3))
