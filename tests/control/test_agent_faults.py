"""Faults of the agent's own files, of its controller, and of one tenant's origin."""

import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from live_system import HOST, LENGTH, FaultyOrigin, System, Wire, has_ended, until
from one_server import AN_HOUR, bytes_under, fetches_to_serve, fill_up, one_server, send, tmpfs, wipe

from cachewright.control.node.agent.state import State
from cachewright.lab.origin import Handler, Origin, body_of

HANGING = "hanging.example"


class HangsForOne(FaultyOrigin):
    def do_GET(self):
        if self.headers["Host"] == HANGING and not self.server.is_back.is_set():
            self.server.hanging.append(self.path)
            self.server.is_back.wait(120)
        super().do_GET()

    do_HEAD = do_GET


@pytest.fixture(scope="module")
def started(nginx, tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    with ExitStack() as stack:
        stack.enter_context(tmpfs(folder / "a", "40m"))
        options = {"tenants": f"{HANGING},{{origin}},,,", "handler": HangsForOne, "strategy": "hybrid", "room": "20MB"}
        yield one_server(folder, stack, "--log-space", "400kB", **options)


@pytest.fixture
def system(started):
    started.origin.hanging, started.origin.is_back = [], threading.Event()
    until(lambda: started.caches()["a"]["state"] == "serving" and not started.caches()["a"]["problem"])
    yield started
    started.origin.is_back.set()


def problem(system):
    return system.caches()["a"]["problem"] or ""


def replaced(system, path):
    system.put(path, b"old", headers=AN_HOUR)
    until(lambda: system.get("a", path).headers["Cache-Status"] == "a; hit")
    return system.put(path, b"new", headers=AN_HOUR)


def counts(system, ask):
    """Return how many requests the controller counts, of those that `ask` makes and returns the number of."""
    time.sleep(1.3)  # nginx flushes its log each second.
    before = system.caches()["a"]["requests"]
    asked = ask()
    until(lambda: system.caches()["a"]["requests"] >= before + asked)
    time.sleep(0.3)
    return system.caches()["a"]["requests"] - before


def test_on_a_full_state_disk_it_restarts_serves_and_purges(system):
    path = replaced(system, "/full.ts")
    manager = system.manager_pid("a")
    system.kill("a")
    system.stop_nginx("a")
    until(lambda: has_ended(manager))
    junk = fill_up(system.folder / "a")
    system.append("tenants.csv", f"new.example,{system.origin.address},,,,public,,,")
    system.reload(apply=True)
    system.start("a")
    system.await_nginx("a")
    until(lambda: system.get("a", "/x", {"Host": "new.example"}).status == 200)
    assert system.get("a", path).body == b"old"
    fill_up(system.folder / "a")  # Each file that the agent replaces or purges gives some room back.
    assert system.purge(item=HOST + path)["removed"] == 1
    assert system.get("a", path).body == b"new"
    until(lambda: fill_up(system.folder / "a") and "can't record" in problem(system) and "is full" in problem(system))
    junk.unlink()
    until(lambda: not problem(system))
    with closing(sqlite3.connect(system.folder / "a/agent.sqlite")) as database:
        [(purged,)] = database.execute("SELECT value FROM settings WHERE name = 'purged'")
    assert int(purged) > 0


def test_the_counts_go_on_when_the_log_is_deleted(system):
    def around_the_deletion():
        fetches_to_serve(system, ["/counted.ts"] * 10)
        shutil.rmtree(system.folder / "a/logs")
        fetches_to_serve(system, ["/counted.ts"] * 10)
        until((system.folder / "a/logs/access.log").exists)
        return len(send(system, ["/counted.ts"] * 10)) + 20

    assert counts(system, around_the_deletion) == 30


def test_the_logs_keep_to_their_space_and_lose_no_count(system):
    def steadily():
        return len(send(system, ["/counted.ts"] * 2000, pause=0.003))

    assert counts(system, steadily) == 2000
    until(lambda: bytes_under(system.folder / "a/logs") <= 400_000)
    assert not [warning for warning in system.caches()["a"]["warnings"] if "logs" in warning]


def test_a_wiped_state_folder_is_rebuilt_while_nginx_serves(system):
    master = system.nginx_pid("a")
    with system.load("a") as outcomes:
        wipe(system.folder / "a")
        until(
            lambda: all(
                (system.folder / "a" / name).exists() for name in ("nginx.conf", "agent.sqlite", "index.sqlite")
            )
        )
        path = replaced(system, "/wiped.ts")
        system.purge(item=HOST + path)
    assert (system.get("a", path).body, system.nginx_pid("a"), outcomes["failed"] <= 2) == (b"new", master, True)


def test_a_damaged_database_is_rebuilt_and_nothing_is_counted_twice(system):
    path = replaced(system, "/damaged.ts")

    def across_the_damage():
        system.kill("a")
        with closing(sqlite3.connect(system.folder / "a/agent.sqlite")) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        with (system.folder / "a/agent.sqlite").open("r+b") as file:
            file.seek(4096)
            file.write(bytes(3 * 4096))
        system.start("a")
        until(lambda: "was damaged" in "".join(system.caches()["a"]["warnings"]) and not problem(system))
        return len(send(system, [path] * 5))

    assert counts(system, across_the_damage) == 5
    system.purge(item=HOST + path)
    assert system.get("a", path).body == b"new"


@pytest.mark.parametrize("page", range(1, 12))
def test_whichever_page_is_zeroed_the_state_opens_with_what_is_left(tmp_path, page):
    with closing(State(tmp_path)) as state:
        state.put("orders", "x" * 9000)
        state.put("purged", 7)
        state.insert("INSERT INTO pins VALUES (?, 'title', 1)", [(f"url{number}",) for number in range(200)])
    with (tmp_path / "agent.sqlite").open("r+b") as file:
        file.seek(page * 4096)
        file.write(bytes(4096))
    for _ in range(2):
        with closing(State(tmp_path)) as state:
            assert (state.get("orders"), state.get("purged")) in {("x" * 9000, 7), (None, 7), (None, None)}
            assert len(state.rows("SELECT * FROM pins WHERE title = 'title'")) <= 200
            assert not state.problem


class Portal(Handler):
    def do_GET(self):
        self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.server.asked.add(self.path.partition("?")[0])
        self.answer(200, {"Content-Type": "text/html"}, b"<html>Please sign in</html>")

    do_POST = do_PUT = do_GET


def test_a_page_in_the_controllers_place_loses_no_report_and_a_new_token_is_read(nginx, tmp_path, stack):
    system = System(tmp_path, stack, servers="a", strategy="lru")
    (tmp_path / "nodes.csv").write_text("node,capacity\na,1MB\n")
    wire, portal = stack.enter_context(Wire(system.port)), stack.enter_context(Origin(None, Portal))
    portal.asked = set()
    system.flags = ["--controller", f"http://127.0.0.1:{wire.port}"]
    system.start_all()
    with wire.diverted(portal.server_port):
        fetches_to_serve(system, ["/x"] * 3)
        until(lambda: portal.asked >= {"/v1/agent/orders", "/v1/agent/reports"})
        until(lambda: "isn't a controller's" in (tmp_path / "a.err").read_text())
    until(lambda: system.caches()["a"]["requests"] == 3)
    system.kill("controller")
    shutil.rmtree(tmp_path / "state")
    system.start("controller")
    until(lambda: system.caches()["a"]["state"] == "serving" and system.caches()["a"]["disks"])


def test_an_origin_that_hangs_troubles_no_other_tenant(system):
    path = replaced(system, "/other.ts")
    system.api.post(
        "/v1/releases", json={"time": time.time(), "files": [{"url": f"{HANGING}/pin", "size": 9}], "requests": 1e15}
    )
    system.api.post("/v1/generations", json={"apply": True})
    until(lambda: "/pin" in system.origin.hanging)
    with ThreadPoolExecutor() as pool:
        paths = [f"/{number}.ts" for number in range(1500)]
        hanging = pool.submit(send, system, paths, clients=1000, host=HANGING, patience=1, pause=0.005)
        while not hanging.done():
            assert fetches_to_serve(system, [f"/fresh/{time.time()}.ts"]) == 1
            time.sleep(0.05)
    assert len(system.origin.hanging) < 900
    assert {outcome and outcome[0] for outcome in hanging.result()[-100:]} <= {None, 503}
    # Its own purge, of files that it is fetching, waits for none of them, and so holds up no later one.
    for purged in (f"{HANGING}/", HOST + path):
        system.purge(item=purged)
    assert system.get("a", path).body == b"new"
    assert 'class="capped"' in system.api.get("/metrics").text
    system.origin.is_back.set()
    until(lambda: system.get("a", "/back.ts", {"Host": HANGING}).body == body_of("/back.ts", LENGTH))
    assert not system.stored("a", f"{HANGING}/1")


def test_a_missing_file_is_fetched_once_a_second_and_takes_no_place(system):
    began = time.monotonic()
    assert [system.get("a", "/absent.ts").status for _ in range(20)] == [404] * 20
    assert send(system, ["/absent.ts"] * 20) == [(404, b"no such file")] * 20
    assert len(system.fetches("/absent.ts")) <= time.monotonic() - began + 2
    system.put("/absent.ts", b"here")
    until(lambda: system.get("a", "/absent.ts").body == b"here", 3)
    system.get("a", "/absent-for-good.ts")
    until(lambda: not system.stored("a", "/absent-for-good.ts"), 5)
