"""The state of a controller, an agent and both kinds of manager, as format 2 stored it, opens whole."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from lone_managers import rates_of

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.store import Store
from cachewright.control.controller.web.status import status_of
from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agent.state import State
from cachewright.control.node.agreement.demand import OwnDemand, open_state
from cachewright.control.node.agreement.service import Agreement
from cachewright.control.node.cooperation.cooperator import open_manager
from cachewright.control.node.cooperation.saved_state import load_manager
from cachewright.control.node.peering.transport import Transport
from cachewright.control.protocol.numbered import read_orders
from cachewright.cooperation.manager import Region
from cachewright.cooperation.rates import Rates, Unheard, expect
from cachewright.model.tenant import SHARED
from cachewright.settings.scenario_file import load_settings

STORED_AT = 1798102122.0


def unpack(deployment):
    shutil.copytree(Path(__file__).parents[1] / "stored/2/live" / deployment, ".", dirs_exist_ok=True)
    for dump in Path().glob("*/*.sql"):
        with closing(sqlite3.connect(dump.with_suffix(".sqlite"))) as database:
            database.executescript(dump.read_text())


def stored_orders():
    with closing(State(Path("a"))) as database:
        return read_orders(database.get("orders"))


def test_the_controller(stack):
    unpack("cooperative")
    deployment = read_deployment(load_settings(Path("scenario.toml"), {}))
    controller = Controller(Store(Path("state")), Rollout(deployment), 60, lambda: STORED_AT)
    stack.callback(controller.store.close)
    caches = status_of(controller)["caches"]
    assert [(name, row["site"]) for name, row in caches.items() if row["state"] == "drained"] == [("b2", "b")]
    assert caches["a"]["tenants"]["tv.example"]["bytes"] == {"own": 120_000, "peers": 0, "origin": 60_000}
    assert controller.purge_progress(1)["removed_by_cache"]["a"] == 1
    assert controller.store.rows("SELECT serial, hosts FROM purges") == [(1, "tv.example")]
    assert (controller.purge_progress(1)["done"], controller.purge("tv.example/next")) == (True, 2)
    assert len(controller.recorder.history(STORED_AT, controller.deployment.sites).sample.requests) == 9
    [host] = controller.orders("a").whole().tenants[1].hosts
    assert (host.name, host.cookies, host.default_ttl) == ("open.example", "ignore", 3600)


@pytest.mark.parametrize("is_changed", [False, True], ids=["under its stored orders", "under new ones"])
def test_a_cooperating_manager(is_changed):
    unpack("cooperative")
    orders = stored_orders()
    if is_changed:  # The sites have their names, and the servers another order.
        servers = tuple(server.model_copy(update={"site": server.name[0]}) for server in orders.servers[::-1])
        members = orders.cooperation.model_copy(update={"members": ("b2", "a", "p", "b1")})
        orders = orders.model_copy(update={"site": "a", "servers": servers, "cooperation": members})
    manager = open_manager(Path("a"), orders)
    cooperation = orders.cooperation
    manager.set_region(Region(cooperation.members, cooperation.between, cooperation.to_origin))
    # One that started afresh would hold nothing, until it had looked at its disk.
    assert sum(manager.used.values()) == 2 * 24_576
    with np.load("a/manager.npz") as stored:
        urls = stored["manager.urls.ids"]
        rates = Rates(*(stored[f"manager.board.rates.{field}"] for field in Rates._fields))
    for row in np.flatnonzero(urls >= 0):
        expect(rates, row, STORED_AT, Unheard(0, 0.0, STORED_AT), 0.0, expected := np.zeros(4))
        by_name = dict(zip(("a", "b1", "b2", "p"), expected, strict=True))
        assert rates_of(manager, [urls[row]], STORED_AT) == by_name
    assert rates_of(manager, urls[urls >= 0], STORED_AT)["a"] > 0


def test_a_cooperating_managers_leased_pools():
    unpack("cooperative")
    with np.load("a/manager.npz") as stored:
        state = dict(stored)
    leased = tuple(sorted(f"{number} t{number}.example" for number in range(11)))
    np.savez("a/manager.npz", **state | {"identity": repr((1, "a", (("a", "b1", "b2", "p"), leased)))})
    assert load_manager(Path("a/manager.npz"), "a")._pools.names == [*(f"t{n}.example" for n in range(11)), SHARED]


def test_a_manager_of_pins(monkeypatch, stack):
    monkeypatch.setattr(Transport, "post", lambda *_: None)  # The stored peers' ports may be anyone's now.
    unpack("managers")
    orders = stored_orders()
    with closing(open_state(Path("a"))) as database:
        demand = OwnDemand(database, AccessLog(Path("a/logs")), orders.naming, orders.terms.half_life)
        sent = {title.title: title.sent for title in demand.titles(STORED_AT)}
    assert sent == pytest.approx({"tv.example/one": 12 * 20_000, "tv.example/two": 5 * 20_000}, rel=0.01)
    agreement = stack.enter_context(closing(Agreement(Path("a"), lambda: STORED_AT)))
    agreed = agreement.follow(orders.model_copy(update={"routes": {}}), {}, ())
    assert ({pin.title for pin in agreed.pins}, agreed.routes) == (sent.keys(), dict.fromkeys(sent, ("p",)))
    assert (agreement.status.generation, agreement._planner._is_outdated()) == (2, False)
