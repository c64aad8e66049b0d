"""Routes are worked out once for all caches, and an agent that is sent only their changes has the whole orders."""

import random
import ssl
from contextlib import closing
from pathlib import Path

import httpx
import pytest

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.fleet.orders import OrderBuilder
from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.plans.generation import Title
from cachewright.control.controller.store import Store
from cachewright.control.controller.web.app import build_app
from cachewright.control.controller.web.serving import serving
from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agent.state import State
from cachewright.control.node.agent.uplink import Uplink
from cachewright.control.protocol.numbered import read_orders
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import Status
from cachewright.routing.pcf import PathComputation
from cachewright.settings.scenario_file import load_settings

SERVERS = {"a": "a", "a2": "a", "b": "b", "c": "c", "d": "d", "e": "e"}
TITLES = [f"tv.example/{number}" for number in range(300)]


@pytest.fixture
def controller(write, stack):
    rows = "".join(f"{node},{8000 + 10 * n},{name}\n" for n, (name, node) in enumerate(SERVERS.items()))
    keys = {
        "topology": write("links.csv", "source,target\na,b\nb,c\nc,d\nd,e\nb,d\n"),
        "agents": write("agents.csv", "node,address,server\n" + rows),
        "tenants": write("tenants.csv", "host,origin\ntv.example,127.0.0.1:9\n"),
    }
    settings = load_settings(None, keys | {"origin": ["b"], "origin_cost": 1, "capacity": "1GB"})
    controller = Controller(Store(Path("state")), Rollout(read_deployment(settings)), 60)
    stack.callback(controller.store.close)
    return controller


def apply_a_plan(controller, chance):
    titles = [
        Title(name=name, item=name, urls=[name], size=1, sources={site: chance.choice([*"cd", None]) for site in "abe"})
        for name in chance.sample(TITLES, 100)
    ]
    generation = controller.generation.model_copy(update={"titles": tuple(titles)})
    controller.apply(controller.store.add_generation(generation, 0, controller.number, "operator"))


def test_changes_add_up_to_the_whole_orders(controller, stack):
    url, chance = stack.enter_context(serving(build_app(controller), ["127.0.0.1:0"])), random.Random(0)
    state = stack.enter_context(closing(State(Path("agent"))))
    uplink = Uplink(
        url,
        lambda: controller.credentials.token_of("a"),
        state,
        AccessLog(Path("logs")),
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
    )
    stack.callback(uplink.close)
    answers, token = (
        [],
        {"Authorization": f"Bearer {controller.credentials.token_of('a')}", "Cachewright-Protocol": "3"},
    )
    uplink._client.event_hooks = {"response": [lambda response: answers.append(response.status_code)]}
    other = stack.enter_context(httpx.Client(base_url=url, headers=token, trust_env=False))
    nodes, held, orders, version = controller.deployment.problem.costs.nodes, {}, None, ""
    for step in range(80):
        if step % 30 == 5:
            apply_a_plan(controller, chance)
        name, is_up = chance.choice(list(SERVERS)), chance.random() < 0.8
        held[name] = chance.sample(TITLES[: 20 + 4 * step], 20) if is_up else []
        controller.take_status(name, Status(serving=is_up, held=held[name]))
        if step % 7 == 3:  # An answer that is lost on its way.
            other.get("/v1/agent/orders", headers={"A-IM": "changes"})
        orders = uplink.new_orders() or orders
        whole = other.get("/v1/agent/orders", headers={"If-None-Match": version})
        assert whole.status_code in (200, 304)
        if whole.status_code == 200:
            version, expected = whole.headers["ETag"], Orders.model_validate_json(whole.content)
        assert orders.model_dump_json() == expected.model_dump_json()

        function, home = PathComputation(controller.deployment.problem.network), nodes.index("a")
        others = [nodes[node] for node in function.nearest_first(home) if node != home]
        copies = {(SERVERS[server], title) for server, titles in held.items() for title in titles}
        routes = {title: tuple(site for site in others if (site, title) in copies)[:2] for title in TITLES}
        assert orders.routes == {title: servers for title, servers in routes.items() if servers}
        planned = {title.name: title.sources.get("a") for title in controller.generation.titles}
        for pin in orders.pins:
            assert pin.peer == next(iter(routes[pin.title]), None)
            assert pin.wait == (pin.title not in (held.get(planned[pin.title]) or [pin.title]))
    assert (answers.count(226) > 20, answers.count(200) > 10, len(orders.pins) > 20) == (True, True, True)


def test_one_new_pin_is_one_route(controller):
    for name in SERVERS:
        controller.take_status(name, Status(serving=True, held=TITLES[1:]))
    before = controller.orders("a")
    controller.take_status("e", Status(serving=True, held=TITLES))  # It is further from a than the origin is.
    assert controller.orders("a").etag == before.etag
    controller.take_status("b", Status(serving=True, held=TITLES))
    changes = controller.orders("a").changes_since(before)
    assert (len(before.whole().routes), changes.routes) == (299, {TITLES[0]: ("b",)})


@pytest.mark.parametrize("keys", [{}, {"planner": "managers", "strategy": "hybrid"}], ids=["cooperation", "terms"])
def test_numbered_orders_lose_nothing_but_the_names_of_sites(write, stack, keys):
    """The network is in two parts, so some distances are infinite."""
    keys |= {
        "topology": write("links.csv", "source,target\n0,1\n2,3\n"),
        "agents": write("agents.csv", "node,address,server\n3,8001,x\n0,8011,y\n1,8021,z\n"),
        "nodes": write("nodes.csv", "node,capacity,parent\n0,1GB,1\n1,1GB,\n3,1GB,\n"),
        "tenants": write("tenants.csv", "host,origin\nz.example,127.0.0.1:9\ntv.example,127.0.0.1:9\n"),
    }
    settings = load_settings(None, keys | {"origin": ["1", "2"], "leases": {"z.example": "1GB"}})
    controller = Controller(stack.enter_context(closing(Store(Path("state")))), Rollout(read_deployment(settings)), 60)
    controller.take_status("z", Status(serving=True, held=TITLES[:3]))
    controller.take_status("y", Status(serving=True))
    controller.purge("tv.example/a")
    url = stack.enter_context(serving(build_app(controller), ["127.0.0.1:0"]))
    headers = {"Authorization": f"Bearer {controller.credentials.token_of('y')}", "Cachewright-Protocol": "2"}
    numbered = httpx.get(f"{url}/v1/agent/orders", headers=headers, trust_env=False)
    assert (numbered.json()["parents"], numbered.json()["server"], numbered.json()["tenants"][0]["pool"]) == ([1], 1, 0)
    assert read_orders(numbered.content) == controller.orders("y").whole()


def test_orders_dont_depend_on_what_came_before(controller):
    chance = random.Random(1)
    apply_a_plan(controller, chance)
    for _ in range(30):
        name = chance.choice(list(SERVERS))
        controller.take_status(name, Status(serving=chance.random() < 0.8, held=chance.sample(TITLES, 20)))
        controller.drain(name, drained=chance.random() < 0.2)
        _, used = controller.servers()["a"]
        fresh = OrderBuilder(used.deployment, used.generation, used.number, used._peering)
        fleet = controller.fleet.state()
        assert used.orders("a", fleet).whole() == fresh.orders("a", fleet).whole()
