"""A server's disks, on real file systems and under load. `System.load` fails a test at any wrong byte."""

import http.client
import itertools
from contextlib import ExitStack, closing

import pytest
from live_system import HOST, LENGTH, until
from one_server import (
    AN_HOUR,
    bytes_under,
    fetches_to_serve,
    fill_up,
    mount,
    one_server,
    remount,
    send,
    tmpfs,
    unmount,
    urls_under,
    wipe,
)

from cachewright.control.node.storage.cache_files import cache_files
from cachewright.control.node.storage.disks import DiskOption, Disks
from cachewright.lab.origin import body_of

_numbers = itertools.count()


def new_paths(count):
    """A rule keeps them from being pinned, and fresh for a minute."""
    return [f"/live/{next(_numbers)}.ts" for _ in range(count)]


def states(system):
    return [disk["state"] for disk in system.caches()["a"]["disks"]]


def stores_on(system, disk):
    paths = new_paths(30)
    fetches_to_serve(system, paths)
    return not urls_under(disk).isdisjoint(HOST + path for path in paths)


@pytest.fixture(scope="module")
def started(nginx, tmp_path_factory):
    folder = tmp_path_factory.mktemp("disks")
    with ExitStack() as stack:
        small, large = (
            stack.enter_context(tmpfs(folder / "disk 1", "20m")),
            stack.enter_context(tmpfs(folder / "d2", "60m")),
        )
        system = one_server(folder, stack, "--disk", small, "--disk", large / "cache", room="60MB", strategy="hybrid")
        system.small, system.large = small, large
        yield system


@pytest.fixture
def system(started):
    until(lambda: states(started) == ["ok", "ok"] and not started.caches()["a"]["problem"])
    until(lambda: stores_on(started, started.small))
    return started


def test_files_spread_over_the_disks_by_their_size(system):
    paths = new_paths(600)
    assert send(system, paths) == [(200, body_of(path, LENGTH)) for path in paths]
    assert fetches_to_serve(system, paths) == 0
    small, large = (len(urls_under(disk)) for disk in (system.small, system.large))
    assert small / (small + large) == pytest.approx(0.25, abs=0.06)
    assert not bytes_under(system.folder / "a/reactive")
    until(lambda: [disk["files"] for disk in system.caches()["a"]["disks"]] == [small, large])
    first = system.caches()["a"]["disks"][0]
    assert (first["path"], first["used"]) == (str(system.small), small * 24_576)


@pytest.mark.parametrize(
    ("harm", "state", "mend"),
    [
        pytest.param(fill_up, "full", lambda disk: (disk / "junk").unlink(), id="full"),
        pytest.param(lambda disk: remount(disk, "ro"), "failed", lambda disk: remount(disk, "rw"), id="read-only"),
        pytest.param(unmount, "failed", lambda disk: mount(disk, "20m"), id="unmounted"),
        pytest.param(wipe, "ok", lambda disk: None, id="wiped"),
    ],
)
def test_a_fault_costs_only_its_own_copies_and_passes_by_itself(system, harm, state, mend):
    paths = new_paths(60)
    fetches_to_serve(system, paths)
    elsewhere = [path for path in paths if HOST + path in urls_under(system.large)]
    master = system.nginx_pid("a")
    with system.load("a") as outcomes:
        with system.frozen([system.processes["a"].pid]):  # nginx must cope before the agent has noticed.
            harm(system.small)
            assert fetches_to_serve(system, new_paths(40)) >= 40
        until(lambda: states(system) == [state, "ok"])
        if state != "ok":
            assert str(system.small) in system.caches()["a"]["problem"]
            unseen = new_paths(30)
            until(lambda: fetches_to_serve(system, unseen) == 0)  # The other disk takes its share.
        if harm is unmount:
            assert not list(system.small.iterdir())
        assert system.get("a", "/.cachewright/health").status == 200
        mend(system.small)
        until(lambda: states(system) == ["ok", "ok"] and stores_on(system, system.small))
    assert outcomes["failed"] <= 2  # Those that were being written as it happened.
    assert not [path for path in elsewhere if fetches_to_serve(system, [path])]
    until(lambda: system.caches()["a"]["disks"][0]["files"] == len(urls_under(system.small)))
    assert system.nginx_pid("a") == master


def test_a_copy_that_cant_be_read_is_passed_over(system):
    [path] = new_paths(1)
    until(lambda: fetches_to_serve(system, [path]) == 0)
    [file] = [file for disk in (system.small, system.large) for file in cache_files(disk) if file.url == HOST + path]
    file.remove()
    file.path.mkdir()
    assert fetches_to_serve(system, [path]) == 1
    file.path.rmdir()


def test_a_later_slice_that_cant_be_read_ends_the_response(system):
    body = body_of("sliced", 3_000_000)
    path = system.put("/live/sliced.mp4", body, headers=AN_HOUR)
    assert system.get("a", path, {"Range": "bytes=0-"}).body == body
    files = (file for disk in (system.small, system.large) for file in cache_files(disk))
    [second] = [file for file in files if file.key.startswith(f"{HOST}{path} bytes=1048576-")]
    second.remove()
    second.path.mkdir()
    with pytest.raises(http.client.IncompleteRead) as cut:
        system.get("a", path, {"Range": "bytes=0-"})
    second.path.rmdir()
    assert body.startswith(cut.value.partial)


def test_a_disk_that_missed_a_purge_never_serves_its_files(system):
    paths = [system.put(f"/replaced/{number}.ts", b"old", headers=AN_HOUR) for number in range(40)]
    assert {system.get("a", path).body for path in paths} == {b"old"}
    remount(system.small, "ro")
    for path in paths:
        system.put(path, b"new", headers=AN_HOUR)
    system.purge(prefix=f"{HOST}/replaced/")
    remount(system.small, "rw")
    until(lambda: {system.get("a", path).body for path in paths} == {b"new"} and states(system) == ["ok", "ok"])
    assert {system.get("a", path).body for path in paths} == {b"new"}


def test_the_pins_of_a_lost_disk_are_loaded_again_elsewhere(system):
    paths = [f"/vod/pinned/{number}.ts" for number in range(24)]
    system.pin("a", paths)
    assert 0 < len(urls_under(system.small / "pins") & {HOST + path for path in paths}) < len(paths)
    unmount(system.small)
    until(lambda: urls_under(system.large / "cache/pins") >= {HOST + path for path in paths})
    mount(system.small, "20m")
    until(lambda: states(system) == ["ok", "ok"])
    assert fetches_to_serve(system, paths) == 0


def test_with_no_disk_left_it_serves_on_and_its_health_fails_even_after_a_restart(system):
    for disk in (system.small, system.large):
        unmount(disk)
    until(lambda: system.get("a", "/.cachewright/health").status == 503)
    system.kill("a")
    system.stop_nginx("a")
    system.start("a")
    system.await_nginx("a")
    response = system.get("a", "/x")
    assert (response.body, response.headers["Cache-Status"]) == (body_of("/x", LENGTH), "a; fwd=bypass; detail=disk")
    assert system.get("a", "/.cachewright/health").status == 503
    assert [list(disk.iterdir()) for disk in (system.small, system.large)] == [[], []]
    mount(system.small, "20m")
    mount(system.large, "60m")
    until(lambda: system.get("a", "/.cachewright/health").status == 200)


def test_disks_come_go_and_change_places_and_the_others_lose_nothing(nginx, tmp_path, stack):
    system = one_server(tmp_path, stack)
    paths = new_paths(80)
    big = body_of("/big.mp4", 3_000_000)

    def restart_with(*disks):
        system.kill("a")
        system.flags = [word for disk in disks for word in ("--disk", disk)]
        system.start("a")
        until(
            lambda: (
                [disk["path"] for disk in system.caches()["a"]["disks"]]
                == [str(tmp_path / it.split("=")[0]) for it in disks]
            )
        )
        system.settle()

    def fetches():
        before = len(system.origin.asked)
        assert system.get("a", "/big.mp4", {"Range": "bytes=2000000-"}).body == big[2_000_000:]
        fetches_to_serve(system, paths)
        return len(system.origin.asked) - before

    assert fetches() == 82
    restart_with("b=1GB", "a=50MB", "c=1GB")
    assert fetches() == 0
    paths += new_paths(80)
    assert fetches() == 80
    restart_with("c=1GB", "a=50MB", "b=1GB")
    assert fetches() == 0
    lost = len(urls_under(tmp_path / "b"))
    restart_with("a=50MB", "c=1GB")
    assert fetches() == lost > 0


def test_a_folder_of_an_earlier_release_that_is_named_after_a_purge_is_emptied(tmp_path, write):
    copy = write("reactive/shared/00/copy", "purged meanwhile")
    Disks([DiskOption(tmp_path / "other")], tmp_path, "shared", {}, purged=3).close()
    for purged, is_kept in ((3, True), (4, False)):
        with closing(Disks([DiskOption(tmp_path)], tmp_path, "shared", {}, purged)) as disks:
            assert (disks.all[0].state, copy.exists()) == ("ok", is_kept)


def test_a_disk_keeps_to_its_size_and_goes_on_taking_new_files(nginx, tmp_path, stack):
    small = stack.enter_context(tmpfs(tmp_path / "small", "4m"))
    few_inodes = stack.enter_context(tmpfs(tmp_path / "few", "20m,nr_inodes=700"))
    system = one_server(tmp_path, stack, "--disk", "one=2MB", "--disk", small, "--disk", few_inodes)
    assert "its capacity is 100 MB" in "".join(system.caches()["a"]["warnings"])
    paths = new_paths(2200)
    assert send(system, paths) == [(200, body_of(path, LENGTH)) for path in paths]
    assert 1.4e6 < bytes_under(tmp_path / "one") <= 2e6
    until(lambda: states(system) == ["ok"] * 3)
    latest = new_paths(30)
    assert [fetches_to_serve(system, latest) for _ in range(2)] == [30, 0]
    assert not urls_under(few_inodes).isdisjoint(HOST + path for path in latest)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--disk", "one=lots"], "a size such as"),
        (["--disk", "one=500"], "Give it a unit"),
        (["--disk", "=1TB"], "is not a path"),
        (["--disk", "one", "--disk", "./one/"], "one folder"),
        (["--disk", "one", "--disk", "one/two"], "one is in the other"),
        (["--log-space", "0"], "Give it a unit"),
    ],
)
def test_a_bad_flag_is_refused(cli, write, flags, said):
    run = cli("agent", "--token-file", write("token", "00"), "--state", "state", *flags)
    assert (run.code, said in run.err) == (2, True), run.err
