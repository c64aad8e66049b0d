"""A controller whose disk fills, or whose clients keep it waiting."""

import resource
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import pytest
from controller_rig import ProcessRig, Rig
from live_system import until
from one_server import mount

from cachewright.control.controller.web.connections import Timeouts
from cachewright.errors import CachewrightError

FEW_FILES = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))"


@pytest.fixture
def small_disk(stack):
    disk = Path("disk").absolute()
    mount(disk, "8m")
    stack.callback(subprocess.run, ["umount", disk], check=True)
    return disk


def test_a_full_disk_shows_and_passes(stack, small_disk):
    rig = ProcessRig(stack, small_disk / "state").start()
    number = rig.purge("tv.example/before")
    rig.rounds(rig.a)
    rig.b.tell()
    rig.c.tell()
    with suppress(OSError):
        (small_disk / "filler").write_bytes(bytes(8 << 20))
    health = until(lambda: (response := rig.api.get("/health")).is_error and response)
    assert (health.status_code, "can't be stored" in health.json()["detail"]) == (503, True)
    assert (rig.status()["faults"], "cachewright_storage_failed 1.0" in rig.metrics()) == (["storage"], True)
    refused = [rig.api.post("/v1/purges", json={"item": "tv.example/x"}), rig.api.put("/v1/drained/a")]
    assert [response.status_code for response in (*refused, rig.a.report("tv.example/x"))] == [503] * 3

    rig.rounds()
    rig.c.tell(held=["tv.example/pinned"])
    orders = rig.a.orders()
    assert (rig.waiting_for(number), orders.uncached, orders.routes) == ([], (), {"tv.example/pinned": ("c",)})
    assert "can't be stored" in rig.api.get("/").text.replace("&#39;", "'")

    (small_disk / "filler").unlink()
    until(lambda: rig.api.get("/health").status_code == 200)
    rig.rounds()
    assert (rig.purge("tv.example/after"), rig.status()["faults"], "Traceback" in rig.log()) == (number + 1, [], False)
    rig.start()
    assert (rig.status()["caches"]["c"]["pins"], rig.api.get(f"/v1/purges/{number}").json()["removed"]) == (1, 3)


def test_health_fails_if_the_state_is_deleted(stack):
    rig = Rig(stack).start()
    rig.controller.store.probe()
    assert rig.api.get("/health").json() == {"status": "ok"}
    Path("state/controller.sqlite").unlink()
    with pytest.raises(CachewrightError):
        rig.controller.store.probe()
    assert rig.api.get("/health").status_code == 503


def connect(stack, rig, sent=b""):
    connection = stack.enter_context(socket.create_connection(rig.address, timeout=30))
    connection.sendall(sent)
    return connection


def test_idle_connections_dont_use_up_the_open_files(stack):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
    rig = ProcessRig(stack).start(FEW_FILES)
    idle = [connect(stack, rig, b"GET /hea" * (number % 2)) for number in range(1100)]
    with httpx.Client(base_url=rig.api.base_url, trust_env=False, timeout=30) as newcomer:
        assert newcomer.get("/health").status_code == 200
    idle[-1].sendall(b"lth HTTP/1.1\r\nHost: x\r\n\r\n")  # So that answer didn't wait for these to time out.
    assert (idle[-1].recv(12), idle[0].recv(1)) == (b"HTTP/1.1 200", b"")
    number = rig.purge("tv.example/x")
    rig.rounds()
    assert (rig.waiting_for(number), len(rig.log().splitlines()) < 5) == ([], True)


def test_a_client_that_stalls_is_dropped_and_one_that_waits_for_the_server_isnt(stack, caplog):
    rig = Rig(stack).start(Timeouts(header=0.5, idle=0.5, body=0.5))
    health = b"GET /health HTTP/1.1\r\nHost: x\r\n\r\n"
    purge = f"POST /v1/purges HTTP/1.1\r\nHost: x\r\nAuthorization: {rig.api.headers['Authorization']}\r\n".encode()
    stalled = [connect(stack, rig, sent) for sent in (b"", health[:20], purge + b"Content-Length: 99\r\n\r\n{")]
    stalled.append(again := connect(stack, rig, health))
    again.recv(1)
    again.sendall(health[:20])
    assert rig.a.call("GET", f"alert?after={rig.controller.last_alert}&wait=1.5").status_code == 200
    for connection in stalled:
        while connection.recv(1000):  # It would time out.
            pass
    rig.stop()
    assert not [record for record in caplog.records if record.exc_info]
