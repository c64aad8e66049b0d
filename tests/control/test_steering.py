"""The controller hands the plan's selection, and the tolls, to the caches."""

from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from plain_replay import DAY, MONDAY

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.fleet.orders import Dispatcher
from cachewright.control.controller.history import recorder
from cachewright.control.controller.inventory.deployment import read_deployment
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
        controller = Controller(deployment, Path("state"), 60, lambda: MONDAY + 3 * DAY)
        stack.callback(controller.store.close)
        for day in range(3):
            counts = [
                {"time": MONDAY + day * DAY + 12 * n, "url": f"tv.example/{n % TITLES}", "bytes": SIZE, "requests": 1}
                for n in range(EACH_DAY)
            ]
            controller.take_report("s", Report(stream="0" * 8, number=day + 1, counts=counts))
        assert (controller.recorder.history(MONDAY + 3 * DAY).summary is None) == (request.param == "every request")
        controller.replan(apply=True, reason="operator")
        return deployment, controller.generation, Dispatcher(deployment, controller.generation, 1, "0" * 64)

    with ExitStack() as stack:
        yield planned


def test_routes_follow_the_selection(planned):
    deployment, generation, dispatcher = planned("proactive", "400kbps", "1bps")
    held = [[title.name for title in generation.titles if each.name in title.sources] for each in deployment.servers]
    dispatcher.set_servers(deployment.servers, held)
    first = Counter(peers[0] for peers in dispatcher.orders(0, patient=False).routes.values())
    assert first == pytest.approx({"near": 20, "far": 40}, abs=1)
    dispatcher.set_servers(deployment.servers, [[], held[1], []])  # No route leads to what isn't there.
    assert {peer for peers in dispatcher.orders(0, patient=False).routes.values() for peer in peers} <= {"near"}


@pytest.mark.parametrize("strategy", ["cooperative", "auto"])
def test_managers_get_distances_with_the_tolls(planned, strategy):
    _, generation, dispatcher = planned(strategy, "1Gbps", "1bps")
    cooperation = dispatcher.orders(0, patient=False).cooperation
    assert list(generation.tolls) == ["o -> s"]
    assert np.array(cooperation.to_origin) - generation.tolls["o -> s"] == pytest.approx([2, 3, 5])
    assert cooperation.between[0] == pytest.approx((0, 1, 3))
