"""Faults under load. `System.load` fails a test at any wrong byte."""

import gzip
import os
import resource
import signal
import time

import pytest
from live_system import HOST, LENGTH, running, until

from cachewright.control.node.agent.access_log import AccessLog
from cachewright.lab.origin import body_of


@pytest.fixture(scope="module")
def started(nginx, tmp_path_factory):
    with running(tmp_path_factory.mktemp("faults")) as system:
        system.pin("a", ["/vod/kept/1.ts"] * 20)
        yield system


@pytest.fixture
def system(started):
    yield started
    started.origin.fault = None
    for name in {"controller", *started.ports} - started.processes.keys():
        started.start(name)
    started.settle()


def reported(system):
    return sum(row["requests"] for row in system.caches().values())


def logged(system):
    time.sleep(1.3)  # nginx flushes its log each second.
    lines = [line for path in system.folder.glob("*/logs/access.log*") for line in path.read_text().splitlines()]
    return sum('"status":"200"' in line and '"bytes":"0"' not in line for line in lines)


def test_new_generations(system):
    with system.load() as outcomes:
        for _ in range(2):
            time.sleep(1.2)
            system.api.post("/v1/generations", json={"apply": True})
            system.settle()
    assert outcomes["failed"] <= 0.01 * outcomes["right"]  # A reload closes a connection that has sent nothing yet.
    for name in "ab":
        assert 0 < len(system.pinned(name)) * LENGTH <= 200_000


def test_the_controller_is_killed_and_the_log_rotated(system):
    generation = system.api.get("/v1/status").json()["generation"]
    with system.load() as outcomes:
        system.kill("controller")
        (system.folder / "a/logs/access.log").rename(system.folder / "a/logs/access.log.1")
        time.sleep(1.2)
        os.kill(system.nginx_pid("a"), signal.SIGUSR1)
        system.kill("b")
        time.sleep(1.2)
        system.start("controller")
        system.start("b")
    assert (outcomes["failed"], system.api.get("/v1/status").json()["generation"]) == (0, generation)
    total = logged(system)
    until(lambda: reported(system) >= total)
    time.sleep(0.5)
    assert reported(system) == total


def test_an_agent_is_killed_in_a_fill(system):
    paths = [f"/vod/long/{part}.ts" for part in range(12)]
    for path in paths:
        system.get("p", path)
    with system.load("b"):
        system.origin.fault = "slow"
        system.pin("p", paths, settle=False)
        until(lambda: len(system.fetches("/vod/long/")) >= len(paths) + 3)
        system.kill("p")
        assert f"{HOST}/long" not in system.orders("b")["routes"]
        system.origin.fault = None
        system.start("p")
        system.settle()
    assert len(system.pinned("p")) == sum(len(pin["urls"]) for pin in system.orders("p")["pins"])
    assert system.served_from("p", paths[0]) == "pin-p"


@pytest.mark.parametrize("dead", "ap")
def test_a_dead_peer_or_parent(system, dead):
    with system.load("b") as outcomes:
        system.kill(dead)
        system.stop_nginx(dead)
        assert system.get("b", f"/vod/kept/{dead}.ts").status == 200
        until(lambda: system.caches()[dead]["state"] == "silent")
        orders = system.orders("b")
        assert dead not in {*orders["parents"], *(peer for peers in orders["routes"].values() for peer in peers)}
    assert outcomes["failed"] <= 2 + 0.01 * outcomes["right"]  # Those that it was sending as it died.


@pytest.mark.parametrize("fault", ["down", "slow", "short"])
def test_a_faulty_origin(system, fault):
    path = f"/vod/{fault}/1.ts"
    with system.load():
        system.pin("p", [], settle=False)
        system.settle()
        system.origin.fault = fault
        system.api.post(
            "/v1/releases",
            json={"time": time.time(), "files": [{"url": HOST + path, "size": LENGTH}], "requests": 1e14},
        )
        system.api.post("/v1/generations", json={"apply": True})
        if fault != "slow":
            until(lambda: any(path in (row["problem"] or "") for row in system.caches().values()))
            assert f"{HOST}/{fault}" not in system.orders("p")["routes"]
        time.sleep(1)
        system.origin.fault = None
        system.settle()
    assert [system.get(name, path).body for name in "abp"] == [body_of(path, LENGTH)] * 3


def test_a_full_disk(system):
    """As nginx meets it: every write past a few kilobytes fails."""
    master = system.nginx_pid("a")

    def limit_files(size):
        for pid in (master, *system.workers("a")):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with system.load():
        limit_files(8192)
        files = [{"url": f"{HOST}/vod/full/1.ts", "size": LENGTH}]
        system.api.post("/v1/releases", json={"time": time.time(), "files": files, "requests": 1e15})
        system.api.post("/v1/generations", json={"apply": True})
        until(
            lambda: (
                "/vod/full/" in (system.caches()["a"]["problem"] or "")
                or "Can't pin" in (system.caches()["a"]["problem"] or "")
            )
        )
        assert "a" not in system.orders("p")["routes"].get(f"{HOST}/full", [])
        limit_files(resource.RLIM_INFINITY)
        system.settle()
    assert system.served_from("a", "/vod/full/1.ts") == "pin-a"


def test_a_configuration_that_nginx_refuses(system):
    before, extra = system.caches()["a"]["generation"], system.folder / "a/local/mine.conf"
    with system.load("a") as outcomes:
        extra.write_text("no_such_directive on;")
        system.api.post("/v1/generations", json={"apply": True})
        until(lambda: "no_such_directive" in (system.caches()["a"]["problem"] or ""))
        assert system.caches()["a"]["generation"] == before
    assert not outcomes["failed"]
    extra.unlink()


def test_a_log_is_read_once_however_it_is_rotated(tmp_path):
    def lines(*numbers):
        fields = (
            '"time":"61","bytes":"5","content_length":"5","content_range":"","method":"GET","host":"h","status":"200"'
        )
        return "".join(f'{{{fields},"from":"","url":"/{number}"}}\n' for number in numbers).encode()

    log, offsets, seen = AccessLog(tmp_path), {}, []
    for files in (
        {"access.log": lines(1, 2) + lines(3)[:20]},
        {"access.log.1": lines(1, 2, 3), "access.log": lines(4)},
        {"access.log.2.gz": gzip.compress(lines(1, 2, 3, 5))[:-9], "access.log.1": lines(4, 6), "access.log": b""},
        {
            "access.log.2.gz": gzip.compress(lines(1, 2, 3, 5)),
            "access.log.1": lines(4, 6),
            "access.log": b"cut" + lines(0, 7),
        },
        {},
    ):
        for name, content in files.items():
            (tmp_path / name).write_bytes(content)
        entries, offsets = log.read(offsets)
        seen += [entry.url for entry in entries]
    assert sorted(seen) == [f"h/{number}" for number in range(1, 8)]
