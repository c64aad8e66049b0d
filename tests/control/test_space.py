"""Capacities and leases under a storm of misses, and through the death of what enforces them."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
from live_system import HOST, LENGTH, until
from one_server import AN_HOUR, bytes_under, fetches_to_serve, one_server, send, urls_under

from cachewright.control.node.storage.cache_files import cache_files
from cachewright.cooperation.warming import warm_up
from cachewright.lab.origin import body_of

ROOM, LEASE, LEASED = 4_000_000, 1_500_000, "leased.example"


@pytest.fixture(scope="module", params=["lru", "cooperative"])
def system(request, nginx, tmp_path_factory):
    warm_up()
    keys = f'leases."{LEASED}" = {LEASE}\nsync = "0.3s"\n'
    with ExitStack() as stack:
        options = {"strategy": request.param, "room": ROOM, "keys": keys, "tenants": f"{LEASED},{{origin}},,,"}
        yield one_server(tmp_path_factory.mktemp("space"), stack, **options)


@contextmanager
def watching(system):
    """Yields a list that gets the bytes on the disk, again and again."""
    seen, done = [], threading.Event()

    def watch():
        while not done.wait(0.01):
            seen.append(bytes_under(system.folder / "a/reactive"))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield seen
    finally:
        done.set()
        watcher.join()


def storm(system, name, count, host=HOST):
    paths = [f"/{name}/{number}.ts" for number in range(count)]
    assert send(system, paths, host=host) == [(200, body_of(path, LENGTH)) for path in paths]


def bytes_of(system, host):
    return sum(file.size for file in cache_files(system.folder / "a/reactive") if file.url.startswith(host))


def files_known(system):
    return system.caches()["a"]["disks"][0]["files"]


def test_a_storm_of_misses_stays_within_the_capacity_and_the_lease(system):
    with watching(system) as seen:
        storm(system, "storm", 1000)
        storm(system, "storm", 1000, LEASED)
    assert 0.75 * ROOM < max(seen) <= 1.05 * ROOM
    assert 0.75 * LEASE < bytes_of(system, LEASED) <= LEASE
    assert 0.75 * (ROOM - LEASE) < bytes_of(system, HOST) <= ROOM - LEASE


def test_slow_downloads_count_while_they_are_written(system):
    body = body_of("slow", 100_000)
    paths = [system.put(f"/slow/{number}.ts", body, headers=AN_HOUR, stall=0.6) for number in range(80)]
    with watching(system) as seen:
        assert send(system, paths, clients=80) == [(200, body)] * 80
    assert max(seen) <= 1.05 * ROOM


def test_while_nothing_evicts_misses_pass_unstored_and_crowds_are_collapsed(system):
    with watching(system) as seen, system.frozen([system.manager_pid("a")]):
        storm(system, "frozen", 500)
        storm(system, "frozen", 200, LEASED)
        crowded = system.put("/crowded.ts", body_of("crowd", 30_000), headers=AN_HOUR, delay=0.5)
        assert send(system, [crowded] * 50, clients=50) == [(200, body_of("crowd", 30_000))] * 50
    assert (max(seen) <= 1.05 * ROOM, len(system.fetches(crowded))) == (True, 1)
    until(lambda: system.get("a", "/thawed.ts").headers["Cache-Status"] == "a; hit")
    until(lambda: files_known(system) == len(urls_under(system.folder / "a/reactive")))


def test_the_index_outlasts_a_kill_and_its_own_loss(system):
    for is_lost in (False, True):
        popular = [f"/popular{is_lost}/{number}.ts" for number in range(10)]
        until(lambda: fetches_to_serve(system, popular * 10) == 0)  # noqa: B023
        before = urls_under(system.folder / "a/reactive")
        os.kill(system.manager_pid("a"), signal.SIGKILL)
        system.kill("a")
        if is_lost:
            (system.folder / "a/index.sqlite").write_bytes(bytes(8192))
        system.stop_nginx("a")
        until(lambda: system.caches()["a"]["state"] == "silent")
        system.start("a")
        system.await_nginx("a")
        assert fetches_to_serve(system, popular) == 0
        until(lambda: system.caches()["a"]["state"] == "serving" and not system.caches()["a"]["problem"])
        until(lambda: files_known(system) == len(urls_under(system.folder / "a/reactive")) > 0.95 * len(before))  # noqa: B023
        assert system.purge(prefix=f"{HOST}/popular{is_lost}/")["removed"] == 10


def test_what_a_killed_worker_left_is_found_and_purged(system):
    path = system.put("/orphan.ts", b"old", headers=AN_HOUR)
    slow = system.put("/orphan-slow.ts", body_of("slow", 30_000), headers=AN_HOUR, stall=5)
    until(lambda: system.get("a", path).headers["Cache-Status"] == "a; hit")
    [file] = system.stored("a", path)
    content = file.path.read_bytes()
    system.purge(item=HOST + path)
    with ThreadPoolExecutor() as pool:
        pool.submit(system.get, "a", slow)
        until(lambda: system.stored("a", slow))
        time.sleep(0.2)
        file.path.write_bytes(content)  # As if a worker had put it in place, and died before it told of it.
        for worker in system.workers("a"):
            os.kill(worker, signal.SIGKILL)
    until(lambda: not file.path.exists(), 15)
    for unfinished in system.stored("a", slow):
        unfinished.remove()


def test_only_the_slices_that_are_held_count(system):
    system.purge(prefix=f"{HOST}/")
    system.purge(prefix=f"{LEASED}/")
    body = body_of("film", 20_000_000)
    path = system.put("/film.mp4", body, headers=AN_HOUR)
    until(lambda: system.get("a", path, {"Range": "bytes=9000000-9000009"}).headers["Cache-Status"] == "a; hit")
    until(lambda: system.caches()["a"]["disks"][0]["used"] == 2**20 + 4096)
    assert system.get("a", path).body == body
    until(lambda: bytes_under(system.folder / "a/reactive") <= ROOM, 40)
