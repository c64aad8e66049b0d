"""Real agents of earlier releases, from git, under today's controller and beside today's agents."""

import subprocess
from pathlib import Path

import pytest
from live_system import HOST, LENGTH, System, until

from cachewright.lab.origin import body_of

AN_HOUR = {"Cache-Control": "max-age=3600"}


@pytest.fixture(scope="module")
def source_of(tmp_path_factory):
    def source_of(release):
        folder = tmp_path_factory.getbasetemp() / release
        if not folder.exists():
            command = ["git", "-C", Path(__file__).parents[2], "archive", release, "src"]
            archive = subprocess.run(command, capture_output=True, check=False)
            if archive.returncode:
                pytest.skip("needs the project's git history")
            folder.mkdir()
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        return folder / "src"

    return source_of


def start_mixed(system, source, old):
    system.origin.headers["vod"] = AN_HOUR
    system.start("controller")
    for name in system.ports:
        system.start(name, source=source if name in old else None)
    system.settle()
    assert {name for name, row in system.caches().items() if "earlier release" in "".join(row["warnings"])} == set(old)


def upgrade(system, name):
    system.kill(name)
    system.start(name)
    until(lambda: system.versions()[name])
    system.settle()


def fetches_for(system, path, names):
    """How often the origin is asked, when each of these caches is."""
    before = len(system.fetches(path))
    assert [system.get(name, path).body for name in names] == [body_of(path, LENGTH)] * len(names)
    return len(system.fetches(path)) - before


@pytest.mark.parametrize("release", ["f016aad", "93cb95b"])
def test_old_and_new_caches_serve_each_other_through_an_upgrade(nginx, tmp_path, stack, source_of, release):
    system = System(tmp_path, stack)
    start_mixed(system, source_of(release), old="bp")
    for holder, asker in ("ab", "ba"):
        system.pin_only_at(holder, [path := f"/vod/at-{holder}/1.ts"])
        assert fetches_for(system, path, asker) == 0
    until(lambda: system.caches()["a"]["tenants"][HOST]["bytes"]["peers"] == LENGTH or release == "f016aad")
    assert fetches_for(system, "/vod/by-an-old-parent/1.ts", "ab") == 1

    system.append("tenants.csv", f"new.example,{system.origin.address},,,,public,,,")
    system.reload(apply=True)
    until(lambda: [system.get(name, "/x", {"Host": "new.example"}).status for name in "abp"] == [200] * 3)
    assert system.purge(item=f"{HOST}/vod/by-an-old-parent/1.ts")["done"]

    upgrade(system, "p")
    assert fetches_for(system, "/vod/by-a-new-parent/1.ts", "ba") == 1
    upgrade(system, "b")
    system.kill("p")
    system.stop_nginx("p")
    assert [fetches_for(system, path, "b") for path in ("/vod/at-b/1.ts", "/vod/by-a-new-parent/1.ts")] == [0, 0]
    assert [system.caches()[name]["problem"] for name in "ab"] == [None, None]


def test_an_old_manager_is_passed_over(nginx, tmp_path, stack, source_of):
    system = System(tmp_path, stack, strategy="cooperative", room="20MB", keys='sync = "0.3s"\n')
    start_mixed(system, source_of("93cb95b"), old="b")

    def peers():
        return [row["manager"] and not row["problem"] and row["manager"]["peers"] for row in system.caches().values()]

    until(lambda: peers() == [1, 0, 1] and system.caches()["b"]["manager"] and not system.caches()["b"]["problem"], 400)
    with system.load() as outcomes:
        until(lambda: outcomes["right"] > 500)
    assert (outcomes["failed"], peers()) == (0, [1, 0, 1])
    assert not [name for name in "abp" if "Traceback" in (tmp_path / f"{name}.err").read_text()]
    held = {file.key for file in system.stored("b", "")}
    upgrade(system, "b")
    system.await_managers()
    assert held <= {file.key for file in system.stored("b", "")} != set()
