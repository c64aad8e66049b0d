"""CDNI triggers and the advertisement: the protocol with stand-in agents, and the effects on real caches."""

import random
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from controller_rig import Rig
from live_system import HOST, LENGTH, System, until

from cachewright.control.controller.cdni import triggers
from cachewright.control.controller.cdni.commands import PatternMatch
from cachewright.control.controller.cdni.patterns import purge_matching
from cachewright.control.node.nginx.runtime import runtime_text
from cachewright.control.node.storage.purging import Purger
from cachewright.control.protocol.orders import Pattern, Purge
from cachewright.lab.origin import body_of
from cachewright.model.naming import TitleKeys

PATH = {"cdn-path": ["AS64496:1"]}


@pytest.fixture
def rig(stack):
    rig = Rig(stack).start()
    rig.api.headers.update(rig.token(role="tenant", tenant=HOST))
    return rig


def send(api, kind, urls=(), patterns=(), **more):
    targets = {"content.urls": [f"https://{url}" for url in urls], "content.patterns": list(patterns)}
    trigger = {"type": kind, **{name: own for name, own in targets.items() if own}, **more}
    headers = {"Content-Type": "application/cdni; ptype=ci-trigger-command"}
    return api.post("/cdni/triggers", json={"trigger": trigger, **PATH}, headers=headers)


def ended(api, response):
    return until(lambda: (now := api.get(response.headers["Location"]).json())["status"] != "active" and now)


def test_a_purge_is_complete_only_when_every_cache_has_done_it(rig):
    response = send(rig.api, "purge", [f"{HOST}/vod/dune/{number}.ts" for number in range(50)])
    assert (response.status_code, response.headers["Content-Type"]) == (
        201,
        "application/cdni; ptype=ci-trigger-status",
    )
    location, tenant = response.headers["Location"], dict(rig.api.headers)
    rig.rounds(rig.a, rig.b)
    first = rig.api.get(location)
    assert (first.json()["status"], first.json()["trigger"]["content.urls"][0]) == (
        "active",
        f"https://{HOST}/vod/dune/0.ts",
    )
    assert rig.api.get(location, headers={"If-None-Match": first.headers["ETag"]}).status_code == 304
    collection = rig.api.get("/cdni/triggers").json()
    assert collection["triggers"] == rig.api.get(collection["coll-active"]).json()["triggers"] == [location]
    assert rig.api.post("/cdni/triggers", json={"cancel": [location], **PATH}).status_code == 202
    path = location.partition(str(rig.address[1]))[2]
    rig.start()
    rig.rounds()
    assert rig.api.get(path, headers=tenant).json()["status"] == "complete"
    assert (rig.c.has_purged(f"{HOST}/vod/dune/49.ts"), rig.c.has_purged(f"{HOST}/dune")) == (True, False)
    other = rig.token(role="tenant", tenant="x.example")
    assert rig.api.get("/cdni/triggers", headers=other).json()["triggers"] == []
    assert [rig.api.request(method, path, headers=other).status_code for method in ("GET", "DELETE")] == [404, 404]
    assert rig.api.post("/cdni/triggers", json={"cancel": [location], **PATH}, headers=other).status_code == 404
    methods = ("PUT", "POST", "DELETE", "GET")
    assert [rig.api.request(method, path, headers=tenant).status_code for method in methods] == [405, 405, 204, 404]


def test_what_is_refused_and_what_fails(rig):
    own = [f"{HOST}/a"]
    trigger = {"type": "purge", "content.urls": own}
    bodies = [
        {"trigger": trigger},
        {"trigger": trigger, "cdn-path": ["AS0:0"]},
        PATH,
        [],
        {"trigger": {"type": "purge"}, **PATH},
    ]
    malformed = [rig.api.post("/cdni/triggers", json=body) for body in bodies]
    malformed += [rig.api.post("/cdni/triggers", content=b"[" * 100_000), send(rig.api, "purge", own * 1001)]
    malformed += [send(rig.api, "preposition", patterns=[{"pattern": f"{HOST}/*"}])]
    malformed += [send(rig.api, "purge", patterns=[{"pattern": f"{HOST}/*", "case_sensitive": True}])]
    assert {response.status_code for response in malformed} == {400}
    foreign = [
        send(rig.api, "purge", [*own, "x.example/a"]),
        send(rig.api, "purge", patterns=[{"pattern": "x.example/*"}]),
    ]
    foreign.append(send(rig.api, "preposition", ["*.x.example/a"]))
    assert {response.status_code for response in foreign} == {403}
    assert (rig.api.get("/cdni/triggers").json()["triggers"], rig.controller.purges.log.last_serial) == ([], 0)
    for code, response in (
        ("eunsupported", send(rig.api, "refresh", own)),
        ("ereject", send(rig.api, "purge", **{"content.ccid": ["films"]})),
        ("ereject", send(rig.api, "purge", patterns=[{"pattern": "https://*/a"}])),
        ("ereject", send(rig.api, "purge", patterns=[{"pattern": HOST + "/a*" * 9}])),
        ("ereject", send(rig.api, "preposition", [HOST])),
        ("emeta", send(rig.api, "preposition", **{"metadata.urls": ["https://m.example/"]})),
    ):
        status = response.json()
        assert (response.status_code, status["status"], status["errors"][0]["error"]) == (201, "failed", code)


def test_pending_triggers_are_limited_and_a_preposition_can_be_cancelled(rig, monkeypatch):
    monkeypatch.setattr(triggers, "MOST_ACTIVE", 3)
    responses = [send(rig.api, "preposition", [f"{HOST}/{number}"]) for number in range(4)]
    assert [response.status_code for response in responses] == [201, 201, 201, 429]
    assert list(rig.a.call("GET", "questions").json()["prepositions"].values()) == [[f"{HOST}/0"]]
    assert (
        rig.api.post("/cdni/triggers", json={"cancel": [responses[0].headers["Location"]], **PATH}).status_code == 200
    )
    assert ended(rig.api, responses[0])["status"] == "canceled"
    assert list(rig.a.call("GET", "questions").json()["prepositions"].values()) == [[f"{HOST}/1"]]
    monkeypatch.setattr(triggers, "LONGEST_PREPOSITION", 0)
    assert ended(rig.api, responses[1])["errors"][0]["error"] == "ecdn"


def test_patterns_match_as_a_plain_translation_does(rig):
    Path("tenants.csv").write_text(f"host,origin,auth,query\n{HOST},127.0.0.1:9,public,keep\n")
    Path("scenario.toml").write_text(re.sub("strip = .*", "", Path("scenario.toml").read_text()))
    deployment = rig.start().controller.deployment
    chance = random.Random(2)
    plainly = {"*": ".*", "?": "[^/?]", "$*": r"\*", "$?": r"\?", "$$": r"\$", ".": r"\."}
    matched = 0
    for _ in range(1500):
        parts = chance.choices(["a", "B", "/x", "*", "*", "?", "$*", "$$", "."], k=chance.randint(1, 5))
        flags = {"case-sensitive": chance.random() < 0.5, "match-query-string": chance.random() < 0.5}
        parts += ["$?", "a", "*"] * (flags["match-query-string"] and chance.random() < 0.3)
        purge = purge_matching(PatternMatch(pattern=f"https://{HOST}/v{''.join(parts)}", **flags), deployment)
        regex = "/v" + "".join(plainly.get(part, part) for part in parts)
        for _ in range(10):
            target = "/v" + "".join(chance.choices(["a", "b", "B", "/x", "*", "$", "."], k=chance.randint(0, 4)))
            target += chance.choice(["", "", "?ab"])
            subject = target if flags["match-query-string"] else target.partition("?")[0]
            expected = bool(re.fullmatch(regex, subject, 0 if flags["case-sensitive"] else re.IGNORECASE))
            assert (Purger({1: purge}, TitleKeys()).purge_of(HOST + target) == 1) == expected, (parts, flags, target)
            matched += expected
    assert matched > 1000


def test_a_star_may_stand_for_what_strip_takes_out(rig):
    purge = purge_matching(PatternMatch(pattern=f"https://{HOST}/*/m/*"), rig.controller.deployment)
    purger = Purger({1: purge}, TitleKeys())
    assert [purger.purge_of(HOST + path) for path in ("/m/1.ts", "/x/m/1.ts", "/n/1.ts")] == [1, 1, None]


def test_a_trigger_that_waits_for_the_controller_leaves_it_the_store(rig):
    """An agent's status takes the two in the other order."""
    controller = rig.controller
    with ThreadPoolExecutor(2) as threads, controller._lock:
        threads.submit(controller.triggers.add, triggers.Trigger(tenant=HOST, specification={}, purges=[1]))
        until(lambda: threads.submit(controller.store.rows, "SELECT id FROM triggers").result(10))


def test_a_host_with_too_many_patterns_is_marked_whole():
    patterns = [Pattern(prefix="a/", regex=f"^a/{number}") for number in range(41)] + [
        Pattern(prefix="b/", regex="^b/1")
    ]
    assert (
        runtime_text([], [Purge(patterns=patterns)], Purge(), is_drained=False)
        == "pattern pass b/ ^b/1\nprefix pass a/\n"
    )


def test_the_advertisement(rig, write):
    write("prefixes.csv", "prefix,node\n198.18.0.0/24,a\n198.18.1.0/24,b\n2001:db8::/48,a\n")
    write(
        "scenario.toml", Path("scenario.toml").read_text() + 'site_from = "prefixes.csv"\ndomain = "CDN.isp.example."\n'
    )
    tenant = dict(rig.api.headers)
    protocols, _, target = rig.start().api.get("/cdni/fci", headers=tenant).json()["capabilities"]
    assert protocols["capability-value"] == {"delivery-protocols": ["http/1.1"]}
    assert target == {
        "capability-type": "FCI.RedirectTarget",
        "capability-value": {"redirecting-hosts": [HOST], "dns-target": {"host": f"{HOST}.edge.cdn.isp.example"}},
        "footprints": [
            {"footprint-type": "ipv4cidr", "footprint-value": ["198.18.0.0/23"]},
            {"footprint-type": "ipv6cidr", "footprint-value": ["2001:db8::/48"]},
        ],
    }


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    with ExitStack() as stack:
        system = System(tmp_path_factory.mktemp("cdni"), stack, 'leases.films = "3MB"', room="4MB", servers="ap")
        system.edit("nodes.csv", "b,4MB", "b,0")
        rows = [
            f"{host},{system.origin.address},films,{more}" for host, more in ((HOST, ","), ("img.example", "a,X-Host"))
        ]
        (system.folder / "tenants.csv").write_text("\n".join(["host,origin,tenant,sites,pass_headers", *rows]))
        system.origin.headers[""] = {"Cache-Control": "max-age=3600"}
        yield system.start_all()


def test_prepositioned_files_are_hits_and_count_against_the_lease(system):
    paths = [f"/vod/new/{number}.ts" for number in range(5)]
    status = ended(
        system.api, send(system.api, "preposition", [HOST + path for path in paths] + ["img.example/poster"])
    )
    assert status["status"] == "complete"
    assert all(system.stored(name, path) for name in "ap" for path in paths)
    assert [system.get("a", path).headers["Cache-Status"] for path in paths] == ["a; hit"] * 5
    assert len(system.fetches("/vod/new/")) == 5
    usage = until(lambda: (now := system.api.get("/v1/tenants/films/usage").json())["requests"] >= 5 and now)
    assert (usage["requests"], usage["lease"], usage["stored"] >= 11 * LENGTH) == (5, 3e6, True)

    system.put("/private", headers={"Cache-Control": "private"})
    status = ended(
        system.api, send(system.api, "preposition", [f"{HOST}/{name}" for name in ("absent", "private", "fine")])
    )
    errors = {error["error"]: error["content.urls"] for error in status["errors"]}
    assert errors == {"econtent": [f"https://{HOST}/absent"], "ereject": [f"https://{HOST}/private"]}
    status = ended(system.api, send(system.api, "preposition", [f"{HOST}/many/{number}" for number in range(120)]))
    assert (status["status"], status["errors"][0]["error"]) == ("failed", "ereject")
    assert sum(file.length for name in "ap" for file in system.stored(name, "example/")) <= 3e6


def test_a_pattern_or_a_url_takes_only_its_files_from_pins_and_reactive_parts(system):
    gone, kept = (
        ["/vod/old/HD/1.ts", "/vod/x/hd/%32.ts?v=1", "/vod/old/one.mp4"],
        ["/vod/old/sd/1.ts", "/vod/x/hd/1.mp4"],
    )
    system.pin("a", [path for path in gone + kept if "/old/" in path])
    for path in gone + kept:
        system.get("a", path)
    until(lambda: system.stored("a", "/vod/x/hd/1.mp4"))
    system.origin.edition = "second"
    response = send(system.api, "invalidate", patterns=[{"pattern": f"http://{HOST}/vod/*/hd/?.ts"}])
    system.purge(url=f"{HOST}/vod/old/one.mp4")
    assert ended(system.api, response)["status"] == "complete"
    for path in gone + kept:
        assert system.get("a", path).body == body_of(path.partition("?")[0] + "second" * (path in gone), LENGTH), path
    system.origin.edition = ""


def test_a_host_is_served_only_at_its_sites_and_its_passed_headers_cross_a_parent(system):
    system.put("/echo", headers=lambda sent: {"Cache-Control": "max-age=60", "Echo": str(sent["X-Host"])})
    for value in ("one", "two", "one"):
        assert system.get("a", "/echo", {"Host": "img.example", "X-Host": value}).headers["Echo"] == value
    assert [headers["Via"] for *_, headers in system.fetches("/echo")] == ["1.1 a, 1.1 p"] * 2
    assert system.get("p", "/echo", {"Host": "img.example"}).status == 421
