"""Live managers, over TLS. `System.load` fails a test at any wrong byte."""

import http.client
import itertools
import os
import signal
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from live_system import HOST, LENGTH, running, until

from cachewright.cooperation.warming import warm_up
from cachewright.lab.origin import body_of

SYNC, ROOM = 0.3, 400_000
AN_HOUR = {"Cache-Control": "max-age=3600"}
_titles = itertools.count()


@pytest.fixture(scope="module")
def started(nginx, tmp_path_factory):
    warm_up()
    keys = f'sync = "{SYNC}s"\npeer_tls = true\n'
    with running(tmp_path_factory.mktemp("managers"), strategy="cooperative", keys=keys, wired=True) as system:
        yield system


@pytest.fixture
def system(started):
    for name in {"controller", *started.ports} - started.processes.keys():
        started.start(name)
    started.await_managers()
    return started


def kept_at(system, name, **options):
    """The path of a new file, once that cache keeps it and has told the others."""
    path = f"/vod/title{next(_titles)}/1.ts"
    if options:
        system.put(path, **options)
    until(lambda: [system.get(name, path) for _ in range(40)] and system.stored(name, path))
    time.sleep(3 * SYNC)
    return path


def finds_copies(system, holder, asker):
    """With the holder's copy as the only one, and again if a manager on a busy machine was too slow."""

    def is_found():
        path = kept_at(system, holder)
        for file in system.stored("p", path):
            file.remove()
        before = len(system.fetches(path))
        return system.served_from(asker, path) == f"reactive-{holder}" and len(system.fetches(path)) == before

    return until(is_found)


def on_disk(system, name):
    return sum(file.path.stat().st_size for file in system.stored(name, "") if file.path.exists())


def test_a_miss_finds_a_siblings_copy_and_nothing_goes_in_the_clear(system):
    assert finds_copies(system, "a", "b")
    assert system.caches()["a"]["manager"]["messages"] > 0
    for wire in system.wires.values():
        assert wire.carried
        assert b"Cachewright" not in wire.carried


def test_a_cache_keeps_to_its_capacity(system):
    with system.load() as outcomes:
        until(lambda: outcomes["right"] > 400)
    assert not outcomes["failed"]
    for name in "ab":
        until(lambda: ROOM / 2 < on_disk(system, name) <= ROOM)  # noqa: B023


def test_a_wrong_guess_costs_only_a_fallback(system):
    path = kept_at(system, "a")
    for file in system.stored("a", path):
        file.remove()
    assert system.get("b", path).body == body_of(path, LENGTH)


def test_the_rules_of_http_hold_for_a_peers_copy(system):
    aging = kept_at(system, "a", body=b"1", headers={"Cache-Control": "max-age=60", "Age": "56"})
    system.put(aging, b"2", headers=AN_HOUR)
    response = system.get("b", aging)
    assert response.body == b"2" or int(response.headers["Age"]) > 56
    time.sleep(3.1)
    assert [system.get(name, aging).body for name in "bap"] == [b"2"] * 3
    for user in (b"first", b"second") * 5:
        assert system.get("a", system.put("/mine", user, headers={"Cache-Control": "private"})).body == user
    old, new = (body_of(edition, 2_200_000) for edition in "12")
    for _ in range(5):
        system.get("p", system.put("/film.mp4", old, headers=AN_HOUR), {"Range": "bytes=0-9"})
    time.sleep(3 * SYNC)
    system.put("/film.mp4", new, headers=AN_HOUR)
    try:
        assert system.get("a", "/film.mp4", {"Range": "bytes=0-"}).body == new
    except http.client.IncompleteRead as cut:
        assert old.startswith(cut.partial)  # noqa: PT017
    assert system.get("a", "/film.mp4", {"Range": "bytes=0-"}).body == new


def test_a_purge_that_races_a_peers_fetch(system):
    path = kept_at(system, "a", body=b"old", headers=AN_HOUR)
    with system.load(), ThreadPoolExecutor() as pool:
        with system.frozen(system.workers("a")):
            racing = [pool.submit(system.get, "b", path) for _ in range(3)]
            time.sleep(0.2)
            number = system.api.post(
                "/v1/purges", json={"item": HOST + system.put(path, b"new", headers=AN_HOUR)}
            ).json()["number"]
            time.sleep(0.3)
        until(lambda: system.api.get(f"/v1/purges/{number}").json()["done"])
        assert {each.result().status for each in racing} == {200}
        until(lambda: not system.orders("b")["uncached"])
        assert {system.get(name, path).body for name in "abp" * 10} == {b"new"}


def test_without_the_controller_they_carry_on_even_across_a_restart(system):
    earlier = kept_at(system, "a")
    with system.load() as outcomes:
        system.kill("controller")
        system.kill("a")
        system.start("a")
    assert not outcomes["failed"]
    assert finds_copies(system, "b", "a")
    assert finds_copies(system, "a", "b")
    assert system.get("a", earlier).body == body_of(earlier, LENGTH)
    assert (system.folder / "a/manager.npz").exists()


def test_a_frozen_manager_fails_no_request_and_lets_nothing_in(system):
    path = kept_at(system, "a")
    with system.load() as outcomes, system.frozen([system.manager_pid("a")]):
        time.sleep(0.5)
        before = {file.key for file in system.stored("a", "")}
        for number in range(40):
            assert system.get("a", f"/vod/frozen/{number}.ts", timeout=5).status == 200
        until(lambda: {file.key for file in system.stored("a", "")} <= before, 5)  # A crowd may be reading some.
        assert HOST + path not in before or system.served_from("a", path) == "reactive-a"
        until(lambda: system.caches()["b"]["manager"]["peers"] == 1)
        assert "doesn't answer" in until(lambda: system.caches()["a"]["problem"])
    assert not outcomes["failed"]


def test_a_killed_manager_is_restarted_and_adopts_its_files(system):
    with system.load() as outcomes:
        os.kill(pid := system.manager_pid("b"), signal.SIGKILL)
        (system.folder / "b/manager.npz").write_bytes(b"spoiled")
        until(lambda: system.caches()["b"]["manager"] is None)
        system.await_managers()
    assert (outcomes["failed"], system.manager_pid("b") != pid) == (0, True)
    until(lambda: system.caches()["b"]["manager"]["files"] == len(system.stored("b", "")) > 5)
    assert finds_copies(system, "b", "a")


def test_managers_that_were_cut_off_catch_up(system):
    with system.load() as outcomes:
        for wire in system.wires.values():
            wire.is_cut = True
        until(lambda: not any(row["manager"]["peers"] for row in system.caches().values() if row["manager"]))
    assert outcomes["failed"] <= 2  # Those that were on a wire as it was cut.
    path = kept_at(system, "a")
    for wire in system.wires.values():
        wire.is_cut = False
    system.await_managers()
    time.sleep(5)  # nginx leaves a peer that failed alone for this long.
    assert system.served_from("b", path) == "reactive-a"


def test_a_message_needs_the_secret_the_signature_and_a_fair_size(system):
    orders = system.orders("a")
    trust = ssl.create_default_context(cadata=orders["peer_tls"]["certificate"])
    trust.check_hostname = False

    def post(secret, length=100):
        with closing(http.client.HTTPSConnection("127.0.0.1", system.ports["a"][1], context=trust)) as connection:
            headers = {"Host": "messages", "X-Cachewright-Secret": secret, "Content-Length": str(length)}
            connection.request("POST", "/manager", b"0" * 100, headers)
            return connection.getresponse().status

    assert [post("guess"), post(orders["peer_secret"]), post(orders["peer_secret"], 65 << 20)] == [403, 403, 413]
