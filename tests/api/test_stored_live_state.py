"""The state of a controller, an agent and both kinds of manager, as format 2 stored it, opens whole."""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.web.status import status_of
from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agent.agent import open_state as open_agent
from cachewright.control.node.agreement.demand import OwnDemand, open_state
from cachewright.control.node.agreement.manager import Outcome
from cachewright.control.node.cooperation.service import Service
from cachewright.control.protocol.numbered import read_orders
from cachewright.settings.scenario_file import load_settings

STORED_AT = 1798102122.0


def unpack(deployment):
    shutil.copytree(Path(__file__).parents[1] / "stored/2/live" / deployment, ".", dirs_exist_ok=True)
    for dump in Path().glob("*/*.sql"):
        with closing(sqlite3.connect(dump.with_suffix(".sqlite"))) as database:
            database.executescript(dump.read_text())


def stored_orders():
    with closing(open_agent(Path("a"))) as database:
        return read_orders(database.get("orders"))


def test_the_controller(stack):
    unpack("cooperative")
    deployment = read_deployment(load_settings(Path("scenario.toml"), {}))
    controller = Controller(deployment, Path("state"), 60, lambda: STORED_AT)
    stack.callback(controller.store.close)
    caches = status_of(controller)["caches"]
    assert [(name, row["site"]) for name, row in caches.items() if row["state"] == "drained"] == [("b2", "b")]
    assert caches["a"]["tenants"]["tv.example"]["bytes"] == {"own": 120_000, "peers": 0, "origin": 60_000}
    assert controller.purge_progress(1)["removed_by_cache"]["a"] == 1
    assert len(controller.recorder.history(STORED_AT).sample.requests) == 9
    [host] = controller.orders("a").whole().tenants[1].hosts
    assert (host.name, host.cookies, host.default_ttl) == ("open.example", "ignore", 3600)


def test_a_cooperating_manager():
    unpack("cooperative")

    async def space_used():  # It ends before the manager can call a peer.
        return Service(Path("a"), 2, stored_orders(), lambda: STORED_AT).status().used

    # One that started afresh would hold nothing, until an audit of its disk.
    assert asyncio.run(space_used()) == 2 * 24_576


def test_a_manager_of_pins(stack):
    unpack("managers")
    orders, database = stored_orders(), stack.enter_context(closing(open_state(Path("a"))))
    demand = OwnDemand(database, AccessLog(Path("a/logs")), orders.naming, orders.terms.half_life)
    sent = {title.title: title.sent for title in demand.titles(STORED_AT)}
    assert sent == pytest.approx({"tv.example/one": 12 * 20_000, "tv.example/two": 5 * 20_000}, rel=0.01)
    assert {pin.title for pin in Outcome.model_validate_json(database.get("outcome")).pins} == sent.keys()
