"""A controller whose state is restored, lost or damaged."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from controller_rig import Rig

from cachewright.control.controller.plans.generation import Title
from cachewright.control.controller.purges import log
from cachewright.control.controller.store import Store
from cachewright.errors import CachewrightError, InputError


@pytest.fixture(params=["serials by the clock", "serials that repeat"])
def rig(request, stack, monkeypatch):
    """Serials repeat if the clock is wrong, or if purges have come faster than one a second."""
    if request.param == "serials that repeat":
        monkeypatch.setattr(log, "_SERIAL_EPOCH", 10**10)
    rig = Rig(stack).start()
    rig.purge("tv.example/early")
    rig.rounds()
    rig.back_up()
    return rig


def lose_purges(rig, *agents):
    for name in ("lost1", "lost2", "lost3"):
        rig.purge(f"tv.example/{name}")
    rig.rounds(*agents)
    rig.restore()


@pytest.mark.parametrize("are_old", [False, True], ids=["new agents", "old agents"])
@pytest.mark.parametrize("count", [1, 5])
def test_purges_before_the_agents_report_happen(rig, are_old, count):
    for agent in rig.agents:
        agent.is_old = are_old
    lose_purges(rig)
    urls = {rig.purge(f"tv.example/new{each}"): f"tv.example/new{each}" for each in range(count)}
    assert min(urls) == 2
    for agent in 3 * rig.agents:
        agent.round()
        for number, url in urls.items():
            assert {each.name for each in rig.agents if not each.has_purged(url)} <= set(rig.waiting_for(number))
    assert [rig.waiting_for(number) for number in urls] == [[]] * count
    assert "lost purges that 'a', 'b', 'c' had done" in rig.warnings()
    assert ("send them again" in rig.warnings()) == are_old


def test_so_does_one_for_a_server_that_returns_after_another_restart(rig):
    lose_purges(rig)
    numbers = [rig.purge(f"tv.example/new{each}") for each in range(4)]
    rig.start()
    rig.rounds()
    assert [rig.c.has_purged(f"tv.example/new{each}") for each in range(4)] == [True] * 4
    assert [rig.waiting_for(number) for number in numbers] == [[]] * 4


def test_lost_purges_reach_a_server_that_was_away(rig):
    lose_purges(rig, rig.a, rig.b)
    rig.rounds(rig.a, rig.b)
    rig.rounds(rig.c)
    assert [rig.c.has_purged(f"tv.example/lost{each}") for each in (1, 2, 3)] == [True] * 3
    assert ("gave back 3 purges" in rig.warnings(), len(rig.c.done)) == (True, 4)


def test_a_server_isnt_left_out_of_the_routes_for_purges_that_nobody_has(rig):
    rig.a.is_old = True
    lose_purges(rig, rig.a)
    for agent in (rig.b, rig.c):
        agent.tell(serving=False)
    rig.rounds(rig.a)
    rig.rounds()
    assert [server.is_usable for server in rig.a.orders().servers] == [True] * 3


def test_a_state_that_is_lost_whole(rig):
    rig.api.put("/v1/drained/b")
    rig.rounds()
    old_token = rig.api.headers["Authorization"]
    rig.stop()
    shutil.rmtree("state")
    rig.start()
    refusals = [rig.api.get("/v1/status", headers={"Authorization": each}) for each in (old_token, "")]
    assert [(each.status_code, "isn't known" in each.text) for each in refusals] == [(401, True), (401, False)]
    assert rig.purge("tv.example/new") == 1
    rig.rounds()
    assert [agent.has_purged("tv.example/new") for agent in rig.agents] == [True] * 3
    assert (rig.waiting_for(1), rig.status()["caches"]["b"]["state"]) == ([], "drained")


def test_a_server_that_claims_every_purge_has_done_none(rig):
    rig.a.tell(purged=2**62 - 1)
    number = rig.purge("tv.example/new")
    rig.rounds(rig.b, rig.c)
    assert rig.waiting_for(number) == ["a"]


def test_lost_drains_stay_until_they_are_changed(rig):
    rig.api.put("/v1/drained/a")
    rig.back_up()
    rig.api.delete("/v1/drained/a")
    for name in "bc":
        rig.api.put(f"/v1/drained/{name}")
    rig.rounds()
    rig.restore()
    rig.api.delete("/v1/drained/c")
    rig.rounds()
    assert [row["state"] for row in rig.status()["caches"].values()] == ["serving", "drained", "serving"]
    assert [agent.drain["drained"] for agent in rig.agents] == [False, True, False]
    assert "a drain of 'a', 'b'," in rig.warnings()


def test_the_status_names_lost_generations_and_versions(rig):
    rig.restore()
    assert ("restored from a backup of 20" in rig.warnings(), rig.status()["faults"]) == (True, ["restore"])
    for _ in range(3):  # They take the numbers of the lost ones.
        rig.controller.replan(apply=True, reason="operator")
    rig.a.tell(generation=2, version=4)
    rig.start()
    assert ("generations, up to 2" in rig.warnings(), "deployment, up to 4" in rig.warnings()) == (True, True)
    assert "cachewright_restored 1.0" in rig.metrics()


def test_a_restart_loses_nothing_and_repeats_nothing(rig):
    rig.api.put("/v1/drained/b")
    number = rig.purge("tv.example/under-way")
    rig.a.follow()
    rig.start()
    rig.rounds()
    rig.a.tell(generation=0, version=1)
    assert (rig.warnings(), rig.waiting_for(number), [len(each.done) for each in rig.agents]) == ("", [], [2] * 3)
    assert [row["purged"] for row in rig.status()["caches"].values()] == [number] * 3


@pytest.fixture
def database(stack):
    """Of a stopped controller, with values that take several pages."""
    rig = Rig(stack).start()
    titles = [Title(name=f"tv.example/{each}", item="", urls=(), size=1, sources={}) for each in range(200)]
    rig.controller.store.add_generation(
        rig.controller.generation.model_copy(update={"titles": tuple(titles)}), 0, 0, ""
    )
    rig.a.tell(held=[title.name * 5 for title in titles])
    rig.stop()
    return Path("state/controller.sqlite")


def tokens():
    return {path: path.read_text() for path in Path("state").rglob("*.token")}


@pytest.mark.parametrize("content", [None, b"", b"no database" * 100, "no tables"])
def test_a_lost_database_beside_its_tokens_is_refused(cli, database, content):
    before = tokens()
    database.unlink()
    if content == "no tables":
        with closing(sqlite3.connect(database)) as connection:
            connection.execute("PRAGMA journal_mode = WAL")
    elif content is not None:
        database.write_bytes(content)
    run = cli("controller", "scenario.toml", "--state", "state")
    assert (run.code, "To restore a backup" in run.err, tokens()) == (2, True, before)


def test_any_zeroed_page_is_refused(database):
    with closing(sqlite3.connect(database)) as connection:
        connection.execute("VACUUM")  # A free page may be zeros.
    whole = database.read_bytes()
    for start in range(0, len(whole), 4096):
        database.write_bytes(whole[:start] + bytes(4096) + whole[start + 4096 :])
        with pytest.raises(InputError, match="To restore a backup"):
            Store(Path("state"))


def test_every_failure_of_sqlite_is_explained(database):
    with closing(Store(Path("state"))) as store, pytest.raises(CachewrightError, match="UNIQUE"):
        store.insert("INSERT INTO settings VALUES (?, '0')", [("twice",), ("twice",)])
    with pytest.raises(CachewrightError, match="closed"):
        store.put("after", "closing")
