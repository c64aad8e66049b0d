"""Whatever purge the API accepts is done, and leaves nginx a configuration that it takes."""

import json
import os
import signal
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from live_system import HOST, running, until

AN_HOUR = {"Cache-Control": "max-age=3600"}


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    with running(tmp_path_factory.mktemp("purges"), room="60MB", keys="strip = '^/session=[^/]*'") as system:
        yield system


def replaced(system, *paths):
    """The caches hold the old version of each, and the origin has a new one."""
    for path in paths:
        system.get("a", system.put(path, b"old", headers=AN_HOUR))
        system.put(path, b"new", headers=AN_HOUR)


def problems(system):
    return [row["problem"] for row in system.caches().values() if row["problem"]]


@pytest.mark.parametrize(
    ("field", "path"),
    [
        pytest.param("item", "/signed.ts?token=" + "a" * 500, id="signed"),
        pytest.param("item", "/" + "b" * (399 - len(HOST)), id="longest-title"),
        pytest.param("item", "/" + "c" * (400 - len(HOST)), id="one-longer"),
        pytest.param("item", "/?" + "\\" * (1997 - len(HOST)), id="longest-url-all-escaped"),
        pytest.param("prefix", "/" + '-"$;{' * 390, id="prefix-all-escaped"),
    ],
)
def test_a_long_url_is_purged_and_its_neighbour_is_not(system, field, path):
    neighbour = path[:-1] + "x"
    replaced(system, path, neighbour)
    assert system.purge(**{field: HOST + path})["removed_by_cache"] == {"a": 1, "b": 0, "p": 1}
    until(lambda: system.get("a", neighbour).body == b"old")
    assert (system.get("a", path).body, problems(system)) == (b"new", [])


def test_a_long_title_is_purged_whole_and_isnt_stored_meanwhile(system):
    first, second = (f"/vod/{'t' * 600}/{number}.ts" for number in (1, 2))
    replaced(system, first, second)
    with system.frozen([system.processes["p"].pid]):
        number = system.api.post("/v1/purges", json={"item": HOST + first}).json()["number"]
        until(lambda: system.api.get(f"/v1/purges/{number}").json()["waiting_for"] == ["p"])
        assert system.get("a", second).body == b"new"
    until(lambda: system.api.get(f"/v1/purges/{number}").json()["done"])
    assert [system.get("b", path).body for path in (first, second)] == [b"new", b"new"]
    system.settle()


@pytest.mark.parametrize(
    ("what", "said"),
    [
        ({"item": f"{HOST}/{'a' * 2000}"}, "over 2,000 characters"),
        ({"item": f"{HOST}/session=1"}, "strip"),
        ({"prefix": f"{HOST}/session=1"}, "strip"),
    ],
    ids=["too-long", "item-with-no-path", "prefix-with-no-path"],
)
def test_what_no_agent_would_take_is_refused(system, what, said):
    response = system.api.post("/v1/purges", json=what)
    assert (response.status_code, said in response.json()["detail"]) == (422, True)


def test_a_purge_takes_effect_with_no_reload_and_before_any_file_goes(system):
    system.settle()
    replaced(system, "/at-once/1.ts")
    workers = {name: set(system.workers(name)) for name in "abp"}
    with system.frozen([system.manager_pid(name) for name in "ap"]):
        number = system.api.post("/v1/purges", json={"prefix": f"{HOST}/at-once/"}).json()["number"]
        until(lambda: system.get("a", "/at-once/1.ts").body == b"new")
        assert system.stored("a", "/at-once/")
        assert not system.api.get(f"/v1/purges/{number}").json()["done"]
    until(lambda: system.api.get(f"/v1/purges/{number}").json()["done"])
    assert all(set(system.workers(name)) <= workers[name] for name in workers)


def test_a_fetch_that_began_before_a_purge_stores_nothing_after_it(system):
    paths = [
        system.put("/racing/asking.ts", b"old", headers=AN_HOUR, delay=3),
        system.put("/racing/receiving.ts", b"old", headers=AN_HOUR, stall=3),
    ]
    with ThreadPoolExecutor() as pool:
        early = [pool.submit(system.get, "a", path) for path in paths]
        until(lambda: len(system.fetches("/racing/")) == 2)
        time.sleep(0.2)
        for path in paths:
            system.put(path, b"new", headers=AN_HOUR)
        system.purge(prefix=f"{HOST}/racing/")
        assert [system.get("a", path).body for path in paths] == [b"new", b"new"]
        assert [each.result().body for each in early] == [b"old", b"old"]
    time.sleep(0.2)
    assert {system.get(name, path).body for name in "abp" for path in paths} == {b"new"}


def test_a_purge_that_is_under_way_outlasts_a_restart_with_no_controller(system):
    replaced(system, "/restarted.ts")
    with system.frozen([manager := system.manager_pid("a")]):
        system.api.post("/v1/purges", json={"item": f"{HOST}/restarted.ts"})
        until(lambda: system.get("a", "/restarted.ts").body == b"new")
        system.kill("controller")
        system.kill("a")
        system.stop_nginx("a")
        os.kill(manager, signal.SIGKILL)
    system.start("a")
    system.await_nginx("a")
    assert system.get("a", "/restarted.ts").body == b"new"
    until(lambda: all(file.path.read_bytes().endswith(b"new") for file in system.stored("a", "/restarted.ts")))
    system.start("controller")
    system.settle()


def test_purges_that_an_earlier_release_stored_are_done_at_last(system):
    path = "/stuck.ts?token=" + "-" * 1900
    replaced(system, path)
    system.kill("controller")
    with closing(sqlite3.connect(system.folder / "state/controller.sqlite")) as database, database:
        serial = int(database.execute("SELECT value FROM settings WHERE name = 'serial'").fetchone()[0])
        for titles, prefixes in (([HOST + path], []), ([], [HOST + path]), ([HOST], [HOST])):
            serial += 1
            values = json.dumps(titles), json.dumps(prefixes), serial
            number = database.execute(
                "INSERT INTO purges (titles, prefixes, serial) VALUES (?, ?, ?)", values
            ).lastrowid
        database.execute("UPDATE settings SET value = ? WHERE name = 'serial'", [str(serial)])
    system.start("controller")
    until(lambda: system.api.get(f"/v1/purges/{number}").json()["done"])
    assert system.get("a", path).body == b"new"
    until(lambda: not problems(system))
