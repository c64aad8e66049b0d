"""Running caches: their front end, changes to the scenario, failures of the machine, and what the operator sees."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest
from live_system import HOST, LENGTH, running, until, without_lua

from cachewright.control.node.agent.resolver import Resolver
from cachewright.lab.origin import body_of, free_ports

# Makes one name resolve, once a file exists.
NAME_SERVICE = """
import os, socket
real = socket.getaddrinfo
def lookup(host, *rest, **options):
    if host == "origin.test" and not os.path.exists("registered"):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return real("127.0.0.1" if host == "origin.test" else host, *rest, **options)
socket.getaddrinfo = lookup
"""


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    folder = tmp_path_factory.mktemp("operations")
    (folder / "sitecustomize.py").write_text(NAME_SERVICE)
    path = os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])
    options = {"tenants": "named.example,origin.test:{port},,,", "flags": ["--trust-proxy", "127.0.0.0/8"]}
    with running(folder, environment={"PYTHONPATH": path}, **options) as system:
        yield system


def restart_with(system, **tables):
    system.kill("controller")
    for name, text in tables.items():
        (system.folder / f"{name}.csv").write_text(text)
    system.start("controller")


def test_the_operator_sees_what_is_saved(system, browser):
    system.pin("a", ["/vod/seen/1.ts"])
    for name in "abb":
        system.get(name, "/vod/seen/1.ts")
    system.get("b", "/vod/seen/1.ts", {"Authorization": "mine"})
    system.get("b", system.put("/broken", status=500))
    until(lambda: system.caches()["b"]["tenants"][HOST]["errors"] and system.caches()["a"]["requests"] == 31)
    a, b = (system.caches()[name]["tenants"][HOST] for name in "ab")
    assert (a["bytes"], b["bytes"]) == (
        {"own": 30 * LENGTH, "peers": 0, "origin": LENGTH},
        {"own": LENGTH, "peers": LENGTH, "origin": 0},
    )
    assert (a["fill_bytes"]["origin"], b["bypasses"], b["errors"]) == (LENGTH, {"authorization": 1}, 1)

    # The origin is 6 from an edge, and each cache 1 from the others. Under lru, b would have found it at the parent.
    until(lambda: (system.caches()["b"]["tenants"][HOST]["cost"] or {}).get("realised"), 240)
    costs = {name: system.caches()[name]["tenants"][HOST]["cost"] for name in "ab"}
    assert [costs["a"][key] / LENGTH for key in ("realised", "fills", "lru")] == [6, 6, 6]
    assert [costs["b"][key] / LENGTH for key in ("realised", "fills", "lru")] == [1, 0, 1]
    assert (system.status()["cost"]["realised"] / LENGTH, system.status()["cost"]["lru"] / LENGTH) == (13, 7)

    metrics = system.api.get("/metrics").text
    assert f'cachewright_served_bytes_total{{cache="b",source="peers",tenant="{HOST}"}} 20000.0' in metrics
    assert f'cachewright_bypasses_total{{cache="b",reason="authorization",tenant="{HOST}"}} 1.0' in metrics
    assert f'cachewright_cost{{cache="a",kind="lru",tenant="{HOST}"}} 120000.0' in metrics
    token = (system.folder / "state/operator.token").read_text()
    page = browser.new_context(http_credentials={"username": "me", "password": token}).new_page()
    page.goto(str(system.api.base_url))
    assert (page.locator("svg").count() >= 2, "The plan pins nothing here." in page.inner_text("body")) == (True, True)


def test_applying_a_generation_reports_its_change(system):
    system.pin("b", [], settle=False)
    for _ in range(30):
        system.get("b", "/vod/added/1.ts")
    until(lambda: system.caches()["b"]["requests"] >= 30)
    applied = system.api.post("/v1/generations", json={"apply": True}).json()
    assert (applied["current"], f"{HOST}/added" in applied["caches"]["b"]["add"]) == (True, True)
    system.settle()


def test_a_name_that_doesnt_resolve_fails_only_its_tenant(system):
    assert [system.get("a", "/named", {"Host": host}).status for host in ("named.example", HOST)] == [502, 200]
    assert "origin.test" in system.caches()["a"]["problem"]
    (system.folder / "registered").touch()
    until(lambda: system.get("a", "/named", {"Host": "named.example"}).status == 200)
    until(lambda: not system.caches()["a"]["problem"])


def test_a_name_that_moves_is_followed_and_one_that_rotates_isnt(monkeypatch):
    answers = iter([["192.0.2.1", "192.0.2.2"], ["192.0.2.2", "192.0.2.3"], None, ["2001:db8::1"]])

    def lookup(*_, **__):
        if (hosts := next(answers)) is None:
            raise socket.gaierror("no answer")
        return [(0, 0, 0, "", (host, 80)) for host in hosts]

    monkeypatch.setattr(socket, "getaddrinfo", lookup)
    resolver, seen = Resolver(), []
    for _ in range(4):
        resolver.refresh(["origin.test:80"])
        seen.append(resolver("origin.test:80"))
    resolver.close()
    assert seen == [("192.0.2.1:80", "192.0.2.2:80")] * 3 + [("[2001:db8::1]:80",)]


def test_the_health_url_fails_while_a_cache_is_drained(system):
    def health():
        return {system.get("b", "/.cachewright/health", {"Host": host}).status for host in (HOST, "balancer")}

    assert health() == {200}
    system.api.put("/v1/drained/b")
    until(lambda: health() == {503})
    assert system.get("b", "/still-served").status == 200
    system.api.delete("/v1/drained/b")
    until(lambda: health() == {200})
    assert "health" not in (system.folder / "b/logs/access.log").read_text()


def test_only_a_trusted_proxy_names_the_client(system):
    for name, told in (("a", "192.0.2.7"), ("b", "127.0.0.1")):
        system.get(name, f"/forwarded-{name}", {"X-Forwarded-For": "198.51.100.1, 192.0.2.7"})
        assert system.fetches(f"/forwarded-{name}")[0][2]["X-Forwarded-For"] == told


def test_workers_that_lost_their_master_are_ended(system):
    system.get("b", system.put("/orphaned", b"old", headers={"Cache-Control": "max-age=3600"}))
    orphans = system.workers("b")
    os.kill(system.nginx_pid("b"), signal.SIGKILL)
    system.purge(item=HOST + system.put("/orphaned", b"new"))
    until(lambda: not any(Path(f"/proc/{pid}/exe").exists() for pid in orphans))
    system.await_nginx("b")  # The orphans may have confirmed the purge before the new nginx was up.
    assert system.get("b", "/orphaned").body == b"new"


def test_a_purge_isnt_done_while_a_silent_cache_could_serve(system):
    system.kill("b")
    number = system.api.post("/v1/purges", json={"prefix": f"{HOST}/any"}).json()["number"]
    until(lambda: system.api.get(f"/v1/purges/{number}").json()["waiting_for"] == ["b"])
    assert not system.api.get(f"/v1/purges/{number}").json()["done"]
    system.start("b")
    until(lambda: system.api.get(f"/v1/purges/{number}").json()["done"])
    assert system.api.get(f"/v1/purges/{number + 1}").status_code == 404


def test_a_changed_scenario_is_in_force_at_once(system):
    system.pin("a", [f"/vod/many{number}/1.ts" for number in range(8)])
    assert len(system.pinned("a")) > 3
    restart_with(system, nodes="node,capacity,parent\na,100kB,p\nb,0,p\np,100TB,\n")
    orders = system.orders("a")
    assert (
        sum(orders["reactive"].values()) + sum(pin["size"] for pin in orders["pins"]) <= orders["capacity"] == 100_000
    )
    until(lambda: system.api.get("/v1/generations").json()[0]["reason"] == "the scenario changed")
    system.settle()
    until(
        lambda: (
            sum(file.length for file in system.stored("a", "", "pins")) <= 50_000
            and not [*system.pinned("b"), *system.stored("b", "")]
        )
    )
    assert system.get("b", "/vod/many1/1.ts").body == body_of("/vod/many1/1.ts", LENGTH)
    assert [row["problem"] for row in system.caches().values()] == [None] * 3


def test_the_status_names_the_strategy_that_made_the_plan(system):
    system.kill("controller")
    system.scenario.write_text(system.scenario.read_text().replace('"hybrid"', '"lru"'))
    system.start("controller", "--approve")
    until(lambda: system.api.get("/v1/generations").json()[0]["applied"] is None)
    assert (system.status()["strategy"], system.status()["next_strategy"]) == ("hybrid", "lru")


def test_two_addresses_with_http2_and_the_proxy_protocol(nginx, tmp_path):
    certificate = ["-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={HOST}", "-keyout", "key", "-out", "chain"]
    subprocess.run(["openssl", "req", *certificate], cwd=tmp_path, capture_output=True, check=True)
    [second] = free_ports(1)
    flags = [
        "--listen",
        second,
        "--tls-cert",
        "chain",
        "--tls-key",
        "key",
        "--proxy-protocol",
        "--trust-proxy",
        "127.0.0.1",
    ]
    with running(tmp_path, flags=flags) as system:
        for port in (system.ports["a"][0], second):
            curl = [
                shutil.which("curl"),
                "-s",
                "--noproxy",
                "*",
                "--cacert",
                "chain",
                "--haproxy-protocol",
                "-o",
                "body",
            ]
            target = ["--resolve", f"{HOST}:{port}:127.0.0.1", f"https://{HOST}:{port}/x", "-w", "%{json}"]
            said = json.loads(subprocess.run([*curl, *target], cwd=tmp_path, capture_output=True, check=True).stdout)
            assert (said["http_version"], (tmp_path / "body").read_bytes()) == ("2", body_of("/x", LENGTH))


def test_without_lua_a_cache_says_so_and_sends_no_wrong_byte(nginx, tmp_path):
    with running(tmp_path, room="60MB", environment=without_lua(nginx, tmp_path)) as system:
        assert "libnginx-mod-http-lua" in system.caches()["a"]["warnings"][0]
        system.pin("a", ["/vod/kept/1.ts"])
        assert [system.served_from(name, "/vod/kept/1.ts") for name in "ab"] == ["pin-a", "pin-a"]
        files = {
            "/live/private": {"headers": {"Cache-Control": "max-age=9", "cache-control": "private"}},
            "/live/for-no-cdn": {"headers": {"Surrogate-Control": "no-store"}},
            "/bare": {"etag": False},
            "/now.m3u8": {},
            "/never-fresh": {"headers": {"Cache-Control": "max-age=0"}},
        }
        for edition in (b"1", b"2"):
            for path, options in files.items():
                system.put(path, edition, **options)
                assert system.get("a", path).body == edition
            time.sleep(1)
        old, new = (body_of(edition, 3 << 20) for edition in "12")
        for body, wanted in ((old, "bytes=2000000-2000099"), (new, "bytes=0-")):
            system.put(
                "/film.mp4", body, headers={"Cache-Control": "max-age=60", "Vary": "Accept-Encoding"}, etag=False
            )
            assert system.get("a", "/film.mp4", {"Range": wanted}).body in (old[2000000:2000100], new)
        assert system.get("a", "/film.mp4", {"Accept-Encoding": "br"}).body == new
        assert system.purge(prefix=f"{HOST}/film")["removed"] == 2
