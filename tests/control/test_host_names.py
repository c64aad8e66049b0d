"""Each host's own rule names a URL alike in ingest, plan, the controller and nginx."""

import csv
from pathlib import Path

import httpx
import pytest
from live_system import until
from one_cache import OneCache

from cachewright import load_scenario, plan, replay
from cachewright.control.controller.inventory.urls import copy_named_by
from cachewright.control.node.storage.cache_files import cache_files
from cachewright.model.naming import rule_for, title_of

TENANTS = """host,origin,tenant,aliases,query,strip,key,auth
a.example,{origin},Films,www.a.example *.cdn.a.example,v lang,^/s=[^/]*,^/vod/([^/]+)/,public
b.example,{origin},films,,-utm -ref,,,public
c.cdn.a.example,{origin},films,,keep,,,public
d.example,{origin},,,,,,public
"""
RULES = "host,pattern,ttl,pin\nWWW.a.example,^/live/,5s,no\n,^/live/,60s,yes\n"
KEYS = {"query": "drop", "key": "^/(t[0-9])/", "rules": "rules.csv"}
# A request's host and target, its copy's name, its title, and its rule's ttl.
CASES = [
    (
        "www.a.example",
        "/s=1/vod/dune/1.ts?v=2&t=9&lang=de",
        "a.example/vod/dune/1.ts?lang=de&v=2",
        "a.example/dune",
        None,
    ),
    ("x.y.cdn.a.example", "/vod/dune/2.ts", "a.example/vod/dune/2.ts", "a.example/dune", None),
    ("A.example:80", "/live/1.ts", "a.example/live/1.ts", "a.example/live/1.ts", 5),
    ("b.example", "/t1/s=1/a?z=1&utm=2&CMCD=3&a=4&ref", "b.example/t1/s=1/a?z=1&a=4", "b.example/t1", None),
    ("b.example", "/live/1.ts", "b.example/live/1.ts", "b.example/live/1.ts", 60),
    ("c.cdn.a.example", "/vod/dune/1.ts?t=9", *["c.cdn.a.example/vod/dune/1.ts?t=9"] * 2, None),
    ("d.example", "/t2/a.m3u8?t=9&_HLS_msn=4", "d.example/t2/a.m3u8?_HLS_msn=4", "d.example/t2", None),
]


@pytest.fixture
def log(write):
    write(
        "tenants.csv",
        "".join(line.replace("{origin},", "").replace("origin,", "") for line in TENANTS.splitlines(True)),
    )
    write("rules.csv", RULES)
    lines = (
        f'{{"time":{1.8e9 + n},"host":"{case[0]}","url":"{case[1]}","bytes":100}}\n' for n, case in enumerate(CASES * 4)
    )
    return write("a.log", "".join(lines))


def test_in_ingest_plan_and_replay(cli, log):
    assert cli("ingest", log, "--out", "trace.csv", "--tenants", "tenants.csv").code == 0
    with Path("trace.csv").open() as trace:
        assert [row["item"] for row in csv.DictReader(trace)] == [case[2] for case in CASES] * 4
    for logs in (log, "trace.csv"):
        scenario = load_scenario(logs=logs, tenants="tenants.csv", capacity="1MB", leases={"films": 250}, **KEYS)
        assert set(scenario.problem.catalogue.items) == {case[3] for case in CASES}
        pinned = plan(scenario).placement["item"].to_list()
        assert "d.example/t2" in pinned
        assert 100 * len(pinned) + 100 * ("a.example/dune" in pinned) == 300
    hits = replay(load_scenario(logs=log, tenants="tenants.csv", capacity="1MB", warmup=0, **KEYS), "lru").strategies
    assert hits["hit_ratio"][0] == pytest.approx(3 * 6 / 28)  # What lasts 5 s is stale each time.


def test_in_the_controller_and_nginx(nginx, tmp_path, stack, log):
    cache = OneCache(tmp_path / "a", stack)
    cache.origin.headers[""] = {"Cache-Control": "max-age=3600"}
    deployment = cache.deploy(TENANTS, leases={"films": "1MB"}, **KEYS)
    assert [(tenant.name, len(tenant.hosts), tenant.has_lease) for tenant in deployment.tenants] == [
        ("films", 3, True),
        ("d.example", 1, False),
    ]
    for host, target, name, title, ttl in CASES:
        rule = rule_for(name, deployment.naming)
        assert (
            copy_named_by(host + target, deployment),
            title_of(name, deployment.naming.keys),
            rule and rule.ttl,
        ) == (name, title, ttl)
        assert cache.get(target, {"Host": host}).status == 200
        [file] = until(lambda: [file for file in cache_files(cache.nginx.folder / "reactive") if file.key == name])  # noqa: B023
        assert file.valid_until - file.began == pytest.approx(ttl or 3600, abs=2)
    assert [headers["Host"] for *_, headers in cache.origin.asked] == [case[2].partition("/")[0] for case in CASES]
    assert (
        httpx.get(f"http://127.0.0.1:{cache.port}/a", headers={"Host": "cdn.a.example"}, trust_env=False).status_code
        == 421
    )


def test_a_url_that_is_too_hard_for_a_tenants_pattern_is_not_stored(nginx, tmp_path, stack):
    cache = OneCache(tmp_path / "a", stack)
    cache.deploy("host,origin,key\ntv.example,{origin},^/(.*)a.*a.*a.*a.*a.*[bc]\n")
    assert cache.get("/" + "a" * 1500).logged["bypass"] == "ambiguous"
