"""An agent's folder of format 1 opens whole, and an agent of that release works under today's controller."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from live_system import HOST, System, until

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.store import Store
from cachewright.control.controller.web.status import status_of
from cachewright.control.protocol.reports import Count, Report, Usage
from cachewright.lab.origin import body_of
from cachewright.settings.scenario_file import load_settings


def test_stored_pins_serve_and_what_was_kept_too_long_is_revalidated(nginx, tmp_path, stack):
    system = System(tmp_path, stack)
    shutil.copytree(Path(__file__).parents[1] / "stored/1/agent", tmp_path / "a")
    with closing(sqlite3.connect(tmp_path / "a/agent.sqlite")) as database, database:
        database.executescript((tmp_path / "a/agent.sql").read_text())
        orders = json.loads(
            json.loads(database.execute("SELECT value FROM settings WHERE name = 'orders'").fetchone()[0])
        )
        orders |= {"parents": [], "addresses": {"0": f"127.0.0.1:{system.ports['a'][1]}"}}
        orders["tenants"][0]["origin"] = system.origin.address
        database.execute("UPDATE settings SET value = ? WHERE name = 'orders'", [json.dumps(json.dumps(orders))])
    (tmp_path / "state/agents").mkdir(parents=True)
    (tmp_path / "state/agents/a.token").write_text("00")
    [silent] = system.stored("a", "silent", "pins")
    system.put("/vod/silent/1.ts", b"unused", headers={"ETag": silent.headers()["ETag"], "Vary": "Accept-Encoding"})
    system.start("a")
    until(lambda: not system.stored("a", "part.ts") and system.stored("a", "m3u8")[0].valid_until == 1)
    for path in ("/vod/stated/1.ts", "/vod/silent/1.ts") * 2:
        assert system.get("a", path).body == body_of(path, 100)
    assert [(path, "If-None-Match" in headers) for _, path, headers in system.origin.asked] == [
        ("/vod/silent/1.ts", True)
    ]
    assert len(system.pinned("a")) == 2
    assert system.get("a", system.put("/now.m3u8", b"later")).body == b"later"


def test_an_old_agent_gets_only_what_it_can_do(tmp_path, stack):
    system = System(tmp_path, stack, auth="secure_link,,open sesame")
    system.start("controller")
    as_a = {"Authorization": "Bearer " + (tmp_path / "state/agents/a.token").read_text()}
    count = {"time": 60, "url": f"{HOST}/x", "requests": 2, "bytes": 9}
    system.api.put("/v1/agent/status", json={"serving": True, "held": []}, headers=as_a).raise_for_status()
    system.api.post("/v1/agent/reports", json={"stream": "0" * 8, "number": 1, "counts": [count]}, headers=as_a)
    assert (system.orders("a", protocol=1)["naming"]["query"], system.caches()["a"]["requests"]) == ("drop", 2)
    broken = system.api.post("/v1/agent/reports", content="{", headers=as_a | {"Content-Type": "application/json"})
    assert (broken.status_code, "JSON" in broken.json()["detail"]) == (422, True)
    assert "earlier release" in system.caches()["a"]["warnings"][0]
    assert "too old" in system.api.post("/v1/purges", json={"prefix": f"{HOST}/"}).json()["detail"]
    system.api.post("/v1/purges", json={"item": f"{HOST}/vod/dune/1.ts"})
    [titles] = system.orders("a", protocol=1)["purges"].values()
    assert f"{HOST}/dune" in titles


def test_costs_arent_compared_over_requests_that_have_no_usage(tmp_path, stack):
    system, now = System(tmp_path, stack), [3600.0 * 500_000]
    controller = Controller(
        Store(tmp_path / "state"), Rollout(read_deployment(load_settings(system.scenario, {}))), 60, lambda: now[0]
    )
    stack.callback(controller.store.close)

    def report(name, number, *, is_old):
        count = Count(time=now[0], url=f"{HOST}/{name}{number}", requests=1, bytes=100, size=100)
        usage = Usage(time=now[0], host=HOST, kind="served", requests=1, bytes=100, fetched=100)
        controller.take_report(
            name, Report(stream="0" * 8, number=number, counts=[count], usage=[] if is_old else [usage])
        )

    for hour, expected in enumerate([None, {"realised": 1200, "lru": 1200}], start=1):
        report("a", hour, is_old=False)
        report("b", hour, is_old=hour == 1)
        now[0] += 3600
        controller.estimate_savings()
        cost = status_of(controller)["cost"]
        assert (cost and {key: cost[key] for key in ("realised", "lru")}) == expected
