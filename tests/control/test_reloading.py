"""Changing a deployment while real caches serve it."""

import http.client
import signal
import time
from collections import Counter
from contextlib import closing

import pytest
from live_system import HOST, LENGTH, System, running, until

from cachewright.control.protocol.fields import label_of
from cachewright.lab.origin import body_of, free_ports

NEW = "new.example"


def add_tenant(system, host):
    system.append("tenants.csv", f"{host},{system.origin.address},,,,public,,,")


def statuses(system, host, names="abp"):
    return [system.get(name, "/any", {"Host": host}).status for name in names]


@pytest.mark.parametrize("strategy", ["hybrid", "cooperative"])
def test_tenants_servers_and_leases_change_under_load(nginx, tmp_path, stack, strategy):
    system = System(tmp_path, stack, strategy=strategy, room="60MB", keys='sync = "0.3s"\n')
    system.origin.headers["vod"] = {"Cache-Control": "max-age=3600"}
    system.start_all()
    if strategy == "cooperative":
        system.await_managers()
    paths = [f"/vod/load{title}/{part}.ts" for title in range(40) for part in range(2)]
    system.pin("a", paths[:2])
    for name in "ab":
        for path in paths:
            system.get(name, path)
    film = body_of("film", 16 << 20)
    system.put("/film.mp4", film, headers={"Cache-Control": "max-age=3600"})
    viewer = stack.enter_context(closing(http.client.HTTPConnection("127.0.0.1", system.ports["a"][0])))
    viewer.request("GET", "/film.mp4", headers={"Host": HOST})
    download, fetched = viewer.getresponse(), Counter(path for _, path, _ in system.fetches("/vod/load"))
    received = download.read(1 << 20)

    def apply():
        nonlocal received
        answer = system.reload(apply=True)
        for name in system.caches().keys() - system.processes.keys():
            system.start(name)
        system.await_version(answer["version"])
        received += download.read(1 << 20)
        time.sleep(0.5)
        return answer["evicted"]

    with system.load("a") as outcomes:
        add_tenant(system, NEW)
        assert (apply(), statuses(system, NEW)) == (0, [200] * 3)

        system.ports["c"] = free_ports(3)
        system.edit("links.csv", "source,target\n", "source,target\nc,p\n")
        system.edit("agents.csv", "server\n", f"server\nc,{system.ports['c'][1]},c\n")
        system.append("nodes.csv", "c,60MB,p")
        assert (apply(), system.get("c", paths[5]).body) == (0, body_of(paths[5], LENGTH))

        system.edit("agents.csv", f"b,{system.ports['b'][1]},b\n", "")
        system.edit("nodes.csv", "b,60MB", "b,0")
        only_at_b = {file.url for file in system.stored("b", "")}
        only_at_b -= {file.url for name in "ap" for file in system.stored(name, "")}
        assert apply() > 0
        until(lambda: system.get("b", "/.cachewright/health").status == 503)
        system.kill("b")
        system.stop_nginx("b")

        # Until its manager has said what it holds, the new server is taken to be full.
        at_c = system.put("/at-c.ts", headers={"Cache-Control": "max-age=3600"})
        until(lambda: system.get("c", at_c) and any(disk["files"] for disk in system.caches()["c"]["disks"]))
        system.append("scenario.toml", f'leases."{HOST}" = "120MB"')
        assert apply() == 0
        system.settle()
    assert (outcomes["failed"], received + download.read() == film) == (0, True)
    for name in "ac":
        assert [system.get(name, path).status for path in paths] == [200] * len(paths)
    # A new pin is checked against the origin, and loaded from there unless `fill_from` says otherwise.
    by_viewers = [path for _, path, headers in system.fetches("/vod/load") if "Authorization" not in headers]
    refetched = {HOST + path for path in Counter(by_viewers) - fetched}
    assert refetched <= only_at_b
    assert [row["problem"] for row in system.caches().values()] == [None] * 3


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    with running(tmp_path_factory.mktemp("reloading"), room="20MB") as system:
        yield system


def test_a_trial_is_undone_and_then_sighup_applies_the_files(system):
    before = system.status()["version"]
    add_tenant(system, "trial.example")
    until(lambda: "Add the tenant trial.example" in "".join(system.status()["waiting"]))
    trial = system.reload(apply=True, first=["a"])["version"]
    until(lambda: system.versions() == {"a": trial, "b": before, "p": before})
    assert statuses(system, "trial.example") == [200, 421, 421]
    system.api.post("/v1/reload/rollback").raise_for_status()
    system.await_version(before)
    until(lambda: statuses(system, "trial.example") == [421] * 3)
    system.processes["controller"].send_signal(signal.SIGHUP)
    until(lambda: statuses(system, "trial.example") == [200] * 3)
    assert (system.status()["trial"], system.status()["waiting"]) == (None, [])


def test_bad_input_gets_422_and_sighup_survives_it(system):
    before = system.status()["version"]
    assert system.api.post("/v1/reload", json={"apply": True, "frist": ["a"]}).status_code == 422
    system.edit("agents.csv", "\np,", "\nq,")
    refusal = system.api.post("/v1/reload", json={"apply": True})
    assert (refusal.status_code, "agents.csv, line 4" in refusal.json()["detail"]) == (422, True)
    system.processes["controller"].send_signal(signal.SIGHUP)
    until(lambda: "agents.csv, line 4" in (system.folder / "controller.err").read_text())
    until(lambda: "agents.csv, line 4" in "".join(system.status()["warnings"]))
    assert system.status()["version"] == before
    system.edit("agents.csv", "\nq,", "\np,")


def test_a_server_whose_nginx_refuses_a_change_keeps_the_last_good_one(system):
    before = system.status()["version"]
    system.pin("a", ["/vod/kept/1.ts"])
    path = system.put("/purged.ts", b"old", headers={"Cache-Control": "max-age=3600"})
    system.get("a", path)
    # The operator's own upstream takes the name that a new tenant's would get.
    (system.folder / "a/local/http/mine.conf").write_text(
        f"upstream origin_{label_of('taken.example')} {{ server 127.0.0.1:9; }}"
    )
    system.append("tenants.csv", f"taken.example,{system.origin.address},,,,public,,,")
    version = system.reload(apply=True)["version"]
    until(lambda: "keeps its last good configuration" in (system.caches()["a"]["problem"] or ""))
    until(lambda: system.versions() == {"a": before, "b": version, "p": version})

    system.kill("a")
    system.stop_nginx("a")
    system.start("a")
    system.put(path, b"new")
    system.purge(item=HOST + path)
    assert (system.get("a", path).body, system.served_from("a", "/vod/kept/1.ts")) == (b"new", "pin-a")
    assert system.versions()["a"] == before
    (system.folder / "a/local/http/mine.conf").unlink()
    system.await_version(version)


def test_purges_and_drains_wait_for_neither_the_poll_nor_a_fill(nginx, tmp_path, stack):
    system = System(tmp_path, stack, room="20MB", keys='fill_rate = "80kbps"\n').start_all()
    system.put("/vod/slow/1.ts", body_of("slow", 3_000_000), headers={"Cache-Control": "max-age=3600"})
    system.pin("a", ["/vod/slow/1.ts"], settle=False)
    until(lambda: system.stored("a", "slow", "pins"))  # It would take five minutes.
    system.kill("b")
    system.start("b", "--poll", "3000")
    system.api.put("/v1/drained/b")
    until(lambda: system.get("b", "/.cachewright/health").status == 503)
    system.api.put("/v1/drained/a")
    system.api.delete("/v1/drained/b")
    until(lambda: [system.get(name, "/.cachewright/health").status for name in "ab"] == [503, 200])
    system.get("b", system.put("/other.ts", headers={"Cache-Control": "max-age=3600"}))
    assert system.purge(item=f"{HOST}/other.ts")["removed_by_cache"]["b"] == 1
    assert (system.caches()["a"]["fill_progress"], system.caches()["a"]["state"]) == (0, "drained")

    begun = {file.path for file in system.stored("a", "slow", "pins")}
    system.purge(item=f"{HOST}/slow")
    assert not [path for path in begun if path.exists()]
