"""Three servers at the site a act as one cache."""

import time
from collections import Counter

import pytest
from live_system import HOST, LENGTH, running, until

from cachewright.control.protocol.sharing import owner_of
from cachewright.cooperation.warming import warm_up
from cachewright.lab.origin import body_of

SITE = ["a1", "a2", "a3"]
OPTIONS = {"servers": [*SITE, "b", "p"], "room": "30MB"}


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    with running(tmp_path_factory.mktemp("site"), **OPTIONS) as system:
        yield system


def holders(system, word, *part):
    """The servers that have each file."""
    found = {}
    for name in SITE:
        for file in system.stored(name, word, *part):
            found.setdefault(file.url, []).append(name)
    return found


def test_losing_one_of_n_moves_only_its_own_files():
    urls, names = [f"tv.example/{number}" for number in range(5000)], [f"s{number}" for number in range(5)]
    moved = Counter(owner_of(url, names) for url in urls if owner_of(url, names) != owner_of(url, names[1:]))
    assert moved == {"s0": pytest.approx(1000, rel=0.1)}


def test_any_server_answers_and_a_file_is_stored_once(system):
    paths = [f"/once/{number}.ts" for number in range(30)]
    for name in SITE:
        assert [system.get(name, path).body for path in paths] == [body_of(path, LENGTH) for path in paths]
        assert system.get(name, "/big.mp4", {"Range": "bytes=9-"}).body == body_of("/big.mp4", 3_000_000)[9:]
    assert (len(system.fetches("/once/")), len(system.fetches("/big"))) == (30, 3)
    assert holders(system, "/once/") == {HOST + path: [owner_of(HOST + path, SITE)] for path in paths}
    assert [system.orders(name)["capacity"] for name in SITE] == [10e6] * 3


def test_a_very_hot_file_is_served_by_all(system):
    owner = owner_of(f"{HOST}/hot.ts", SITE)
    other = next(name for name in SITE if name != owner)
    until(lambda: system.get(other, "/hot.ts") and system.stored(other, "/hot.ts"))
    with system.frozen(system.workers(owner)):
        assert system.get(other, "/hot.ts", timeout=1.5).body == body_of("/hot.ts", LENGTH)
    assert len(system.fetches("/hot.ts")) == 1
    assert system.purge(item=f"{HOST}/hot.ts")["removed_by_cache"][other] == 1
    system.settle()


def test_a_pinned_title_is_spread_over_the_servers_and_found_by_peers(system):
    paths = [f"/vod/spread/{number}.ts" for number in range(9)]
    system.pin("a1", paths)
    assert holders(system, "/spread/", "pins") == {HOST + path: [owner_of(HOST + path, SITE)] for path in paths}
    assert {system.served_from(name, path) for name in ("a2", "b") for path in paths[:2]} == {"pin-a"}


def test_each_server_has_its_own_state_and_token(system):
    assert len({(system.folder / f"state/agents/{name}.token").read_text() for name in SITE}) == 3
    system.api.put("/v1/drained/a2")
    until(lambda: [system.get(name, "/.cachewright/health").status for name in SITE] == [200, 503, 200])
    assert [(system.caches()[name]["site"], system.caches()[name]["state"]) for name in SITE[:2]] == [
        ("a", "serving"),
        ("a", "drained"),
    ]
    time.sleep(1)
    for number in range(12):
        system.get("a2", f"/drained/{number}.ts")
    assert {name for names in holders(system, "/drained/").values() for name in names} == {"a1", "a3"}
    system.api.delete("/v1/drained/a2")
    system.settle()


def test_a_server_is_lost_with_the_controller_dead(system):
    paths = [f"/lost/{number}.ts" for number in range(30)]
    for path in paths:
        system.get("a1", path)
    system.kill("controller")
    with system.load(["a1", "a2", "b"]) as outcomes:
        system.kill("a3")
        system.stop_nginx("a3")
        sources = Counter(system.get("a1", path).body == body_of(path, LENGTH) for path in paths * 2)
    assert (sources, outcomes["failed"] <= 2) == ({True: 60}, True)
    for url, names in holders(system, "/lost/").items():
        assert names == sorted({owner_of(url, SITE), owner_of(url, SITE[:2])})


def test_cooperating_servers_keep_one_copy_too(nginx, tmp_path):
    warm_up()
    with running(tmp_path, strategy="cooperative", keys='sync = "0.3s"\n', **OPTIONS) as system:
        system.await_managers()
        paths = [f"/vod/shared/{number}.ts" for number in range(9)]
        until(
            lambda: (
                [system.get(name, path) for name in SITE for path in paths] and len(holders(system, "/shared/")) == 9
            )
        )
        assert holders(system, "/shared/") == {HOST + path: [owner_of(HOST + path, SITE)] for path in paths}
        time.sleep(1)
        # On a busy machine a manager may be too slow for some, which then come from the parent.
        assert any(system.served_from("b", path) == "reactive-a" for path in paths)
