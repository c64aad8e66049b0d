"""Leases come and go, and no tenant loses a file that it still has room for."""

import os
import re
import shutil
from pathlib import Path

import pytest
from live_system import HOST, LENGTH, System, until, without_lua

from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.plans.fitting import fitted
from cachewright.control.controller.plans.generation import all_reactive
from cachewright.lab.origin import body_of
from cachewright.settings.scenario_file import load_settings

FIRST, LAST, NEW = "a.example", "z.example", "new.example"
PATHS = [f"/vod/title{number}/1.ts" for number in range(10)]


def lay_out(folder, stack, **options):
    system = System(folder, stack, tenants=f"{FIRST},{{origin}},,,\n{LAST},{{origin}},,,", room="10MB", **options)
    system.without_leases = system.scenario.read_text()
    return system


def set_leases(system, leases):
    rows = "".join(f'leases."{host}" = "{size}"\n' for host, size in leases.items())
    system.scenario.write_text(system.without_leases + rows)


def add_tenant(system, host):
    system.append("tenants.csv", f"{host},{system.origin.address},,,,public,,,")


def reload_with(system, leases):
    """Until every cache runs a plan that was made for these leases."""
    before = system.status()["generation"]
    set_leases(system, leases)
    system.reload(apply=True)
    until(lambda: system.status()["generation"] > before)
    system.settle()


def fetches_to_serve(system, hosts):
    before = len(system.fetches("/vod/"))
    for host in hosts:
        for path in PATHS:
            assert system.get("a", path, {"Host": host}).body == body_of(path, LENGTH)
    return len(system.fetches("/vod/")) - before


def files(system):
    return sorted((name, file.key) for name in system.ports for file in system.stored(name, ""))


def folders_of(system, host):
    return {file.path.parents[1].name for file in system.stored("a", host)}


@pytest.mark.parametrize(("strategy", "has_lua"), [("lru", True), ("cooperative", True), ("lru", False)])
def test_every_copy_outlasts_changes_of_leases(nginx, tmp_path, stack, strategy, has_lua):
    environment = {} if has_lua else without_lua(nginx, tmp_path)
    system = lay_out(tmp_path, stack, strategy=strategy, keys='sync = "0.3s"\n', environment=environment).start_all()
    system.origin.headers["vod"] = {"Cache-Control": "max-age=3600"}
    if strategy == "cooperative":
        system.await_managers()
    hosts = [FIRST, HOST, LAST]
    assert fetches_to_serve(system, hosts) == 30
    until(lambda: fetches_to_serve(system, hosts) == 0)
    held = files(system)
    add_tenant(system, NEW)
    for leases in ({NEW: "6MB"}, {NEW: "6MB", LAST: "6MB"}, {FIRST: "6MB", LAST: "9MB"}, {}):
        reload_with(system, leases)
        if strategy == "cooperative":
            system.await_managers()
            until(lambda: sum(row["manager"]["files"] for row in system.caches().values()) == len(files(system)))
        assert set(held) <= set(files(system))
        assert len(files(system)) == len(set(files(system)))
        assert fetches_to_serve(system, hosts) == 0
        assert (folders_of(system, LAST) == folders_of(system, HOST)) == (has_lua or LAST not in leases)
    assert {folder.name for folder in (tmp_path / "a/reactive").iterdir()} - {"hot"} == {"shared"}


def test_numbered_folders_of_format_2_keep_their_tenants(nginx, tmp_path, stack):
    system = lay_out(tmp_path, stack, strategy="lru", environment=without_lua(nginx, tmp_path))
    system.origin.headers["vod"] = {"Cache-Control": "max-age=3600"}
    set_leases(system, {LAST: "6MB"})
    system.start_all()
    assert fetches_to_serve(system, [HOST, LAST]) == 20
    for name in "ap":
        system.kill(name)
        system.stop_nginx(name)
        reactive = tmp_path / name / "reactive"
        (reactive / "shared").rename(reactive / "1")
        next(reactive.glob("lease-*")).rename(reactive / "0")
        (tmp_path / name / "layout.json").unlink()
    shutil.rmtree(tmp_path / "p/reactive")  # So that a file which the edge loses shows at the origin.
    system.kill("controller")
    system.environment = os.environ
    add_tenant(system, NEW)
    set_leases(system, {NEW: "6MB", LAST: "6MB"})
    for name in ("controller", "a", "p"):
        system.start(name)
    system.await_nginx("a")
    until(lambda: system.get("a", "/x", {"Host": NEW}).status == 200)
    assert fetches_to_serve(system, [HOST, LAST]) == 0
    until(lambda: (folders_of(system, LAST), folders_of(system, HOST)) == ({"1"}, {"1"}))
    assert system.purge(prefix=f"{LAST}/vod/")["removed_by_cache"]["a"] == len(PATHS)


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ({}, {FIRST: "3MB"}, {FIRST: 1e6, HOST: 9e6, LAST: 9e6}),
        ({FIRST: "3MB"}, {}, {FIRST: 10e6, HOST: 10e6, LAST: 10e6}),
        ({FIRST: "3MB"}, {FIRST: "6MB", LAST: "3MB"}, {FIRST: 2e6, HOST: 7e6, LAST: 1e6}),
    ],
)
def test_until_the_next_plan_the_space_is_divided_by_the_new_leases(tmp_path, stack, before, after, expected):
    system = lay_out(tmp_path, stack)

    def deployed(leases):
        set_leases(system, leases)
        return read_deployment(load_settings(system.scenario, {}))

    generation = all_reactive(deployed(before))
    assert fitted(generation, deployed(after), ()).reactive["a"] == pytest.approx(expected)


@pytest.mark.parametrize("earlier_release", [False, True])
def test_an_export_keeps_each_tenants_folder(nginx, tmp_path, stack, cli, earlier_release):
    system = lay_out(tmp_path, stack, strategy="lru")

    def exported_folders(leases):
        set_leases(system, leases)
        assert cli("export", "nginx", system.scenario, "--out", "out").code == 0
        return dict(
            re.findall(
                r'(?s)\["name"\] = "(\w+\.example)".*?\["part"\] = "(\S+)"', Path("out/a/nginx.conf").read_text()
            )
        )

    before = exported_folders({LAST: "6MB"})
    if earlier_release:
        Path("out/a/layout.json").unlink()
        before = exported_folders({LAST: "6MB"})
        assert before == {LAST: "0", FIRST: "1", HOST: "1"}
    add_tenant(system, NEW)
    after = exported_folders({NEW: "6MB", LAST: "6MB"})
    assert after.pop(NEW) not in before.values()
    assert after == before
