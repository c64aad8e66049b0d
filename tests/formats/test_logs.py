import gzip
import ipaddress
import json
import random

import polars as pl
import pytest
from reference import log_line

from cachewright import InputError, load_scenario, plan
from cachewright.formats import text
from cachewright.formats.logs import tally
from cachewright.formats.logs.addresses import PrefixTable, redact
from cachewright.formats.logs.urls import UrlRule
from cachewright.model.auth import SCHEMES
from cachewright.scenario import ingest

LINKS = {"source": ["Bern", "Basel"], "target": ["Basel", "New York"]}
SAMPLES = {
    "logs/combined.log": (10_000, 8956, 2_746_940_015, 1212),
    "logs/fastly.jsonl": (498, 457, 181_490_614, 232),
    "logs/cloudfront.log": (6, 3, 1176, 1),
    "logs/cloudflare.jsonl": (15, 7, 111_961, 7),
    "logs/iis.log": (210, 7, 6763, 1),
    "logs/trafficserver.log": (40, 36, 14_270_996, 9),
    "logs/squid.log": (55, 8, 4072, 1),
    "awkward/mixed.log": (9, 6, 3450, 3),
}


def items(logs, **keys):
    """Item → (size, requests)."""
    problem = load_scenario(logs=logs, **keys).problem
    requests = dict(zip(problem.demand.item, problem.demand.requests, strict=True))
    return {name: (problem.catalogue.size[i], requests.get(i, 0)) for i, name in enumerate(problem.catalogue.items)}


def sites(logs, **keys):
    return dict(
        plan(load_scenario(logs=logs, topology=LINKS, **keys)).evaluation.by_site.select("site", "traffic").rows()
    )


def counted(summary):
    read = summary["input"]
    assert read["lines"] == read["kept"] + sum(read["skipped"].values())
    return read["lines"], read["kept"], read["bytes"], read["items"]


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("trace", ["t.csv", "t.parquet"])
def test_real_logs_and_their_traces(shared, cli, name, trace):
    log = shared / "data" / name
    assert counted(cli("ingest", log, "--out", trace, "--json").summary) == SAMPLES[name]
    assert counted(plan(load_scenario(logs=log)).summary()) == SAMPLES[name]
    assert items(trace) == items(log)


def test_small_blocks_give_the_same_result(shared, cli, monkeypatch):
    log = shared / "data/logs/combined.log"
    whole = items(log)
    monkeypatch.setattr(text, "BLOCK_BYTES", 200_000)
    monkeypatch.setattr(tally, "_COMPACT_AT", 10)
    monkeypatch.setattr(ingest, "_ROWS_IN_MEMORY", 2000)
    assert cli("ingest", log, "--out", "t.parquet").code == 0
    assert items(log) == items("t.parquet") == whole


def test_ranges_and_segments_count_for_what_they_moved(shared):
    awkward = shared / "data/awkward"
    assert items(awkward / "mixed.log") == {"/a.mp4": (1000, 2.25), "/b.mp4": (400, 2), "video.example/b.mp4": (400, 1)}
    assert items(awkward / "segments.log", key="^/vod/([^/]+)/") == {"dune": (800, 2.375), "up": (200, 1)}


def test_an_nginx_format_as_it_stands_in_the_config(write):
    directive = """log_format video '$remote_addr [$time_iso8601] $host "$request" $status '
                       '$body_bytes_sent "$sent_http_content_range" $upstream_addr $upstream_cache_status $pop';"""
    log = write(
        "a.log",
        '::1 [2026-03-01T10:00:00+01:00] V.example "GET /caf\\xC3\\xA9 HTTP/2.0" 206 250 '
        '"bytes 500-749/1000" a:1, b:2 MISS bern\n'
        "not a line\n",
    )
    keys = {"log_format": directive, "log_fields": {"site": "$pop"}}
    assert items(log, **keys) == {"v.example/caf%C3%A9": (1000, 0.25)}
    assert sites(log, **keys) == {"Bern": 250}


@pytest.mark.parametrize("bad_line", ["", '{"req": {"uri": "/cut', '{"req": 3}', "[1]"])
def test_json_fields_that_the_user_names(write, bad_line):
    lines = [json.dumps({"ts": 1.7e9, "req": {"uri": "/a?x=1"}, "out": sent, "status": 200}) for sent in (10, "30")]
    log = write("a.log", "\n".join([*lines, bad_line]))
    assert items(log, log_fields={"url": "req.uri", "bytes": "out", "time": "ts"}) == {"/a": (30, 4 / 3)}
    assert items(log) == {"/a": (1, 2)}  # Nothing tells that `out` is the bytes.


def test_w3c_fields_may_change_midway(write):
    log = "#Fields: date time cs-uri-stem sc-bytes\n2026-03-01 10:00:00 /a 5\n"
    log += "#Fields: sc-status sc-bytes cs-uri-stem\n200 7 /b\n404 7 /c\n"
    assert items(write("a.log", log)) == {"/a": (5, 1), "/b": (7, 1)}


def test_query_and_strip(write):
    log = write(
        "a.log",
        log_line("/s/1f/a?t=1&q=hd&v=2", 200) + log_line("/s/2e/a?v=2&q=hd&t=2", 200) + log_line("/s/3d/a?q=sd"),
    )
    assert items(log, strip="^/s/[^/]+", query=["q", "v"]) == {"/a?q=hd&v=2": (200, 2), "/a?q=sd": (100, 1)}
    assert len(items(log, strip="^/s/[^/]+", query="keep")) == 3
    assert any("differ in size" in notice for notice in load_scenario(logs=log, strip="^/s/[^/]+").notices)
    assert not any(
        "differ in size" in notice for notice in load_scenario(logs=log, strip="^/s/[^/]+", query="drop").notices
    )


def test_a_query_may_be_kept_but_for_some_parameters():
    targets = pl.Series(["/a?v=2&md5=x&q=hd&expires=9", "/a?md5=x&expires=9", "/a?xmd5=1&md5", "/a"])
    rule, kept = UrlRule("keep", None, SCHEMES["secure_link"]), ["/a?v=2&q=hd", "/a", "/a?xmd5=1", "/a"]
    assert rule.from_log(targets.to_frame("url"))["url"].to_list() == rule.from_trace(targets).to_list() == kept


def test_a_traces_items_are_exact_text(write):
    trace = write("t.csv", "time,site,item\n1,x,007\n2,x,7\n3,x,Who?\n4,x,Who?\n")
    assert items(trace) == {"007": (1, 1), "7": (1, 1), "Who?": (1, 2)}
    assert items(trace, items={"item": ["Who?"], "size": ["2kB"]})["Who?"] == (2000, 2)


def test_objects_add_the_files_that_nobody_asked_for(write):
    objects = {"item": ["film", "film"], "url": ["/1.ts", "/2.ts"], "size": [100, 300]}
    assert items(write("a.log", log_line("/1.ts") + log_line("/x")), objects=objects) == {
        "film": (400, 0.25),
        "/x": (100, 1),
    }


def test_what_may_not_be_pinned_is_not(write):
    log = write("a.log", "".join(map(log_line, ["/vod/a/1.ts", "/vod/a/i.m3u8", "/live/n/1.ts", "/live/n/2.ts"])))
    rules = {"pattern": ["^/live/", r"\.m3u8$"], "ttl": ["6s", "2s"], "pin": ["no", "No"]}
    scenario = load_scenario(logs=log, key="^/[a-z]+/([^/]+)/", rules=rules, capacity="100%")
    assert list(scenario.problem.catalogue.items) == ["/vod/a/i.m3u8", "a", "n"]
    assert plan(scenario).placement.rows() == [("cache", "a")]


def test_warnings_for_live_items_and_unsized_ranges(write):
    days = [f"0{day}/Mar/2026:10:00:00 +0000" for day in range(1, 6)]
    log = write(
        "a.log",
        "".join(
            2 * log_line(f"/news/{day[:2]}.ts", time=day) + log_line("/film/1.ts", time=day, status=206) for day in days
        ),
    )
    warnings = "\n".join(load_scenario(logs=log, key="^/([^/]+)/").notices)
    assert "a day later: 'news'." in warnings
    assert "33% of the traffic is for URLs seen only in ranges" in warnings
    assert not any(
        "look live" in notice for notice in load_scenario(logs=log, rules={"pattern": ["news"], "pin": ["no"]}).notices
    )


def test_sites_from_files_and_folders(write):
    write("logs/bern.log", log_line("/a", 1))
    write("logs/bern.log.2.gz", gzip.compress(log_line("/a", 2).encode()))
    write("logs/New York/access.log", log_line("/a", 4))
    write("logs/access-Basel-20260301.log", log_line("/a", 8))
    write("logs/Basel/access.log.1", "")
    assert sites(["logs", "logs/*.log"]) == {"Bern": 3, "Basel": 8, "New York": 4}
    with pytest.raises(InputError, match="Did you mean 'Bern'"):
        sites(write("Berne.log", log_line("/a")))


def test_sites_from_prefixes_aliases_and_hashes(write):
    clients = ["10.1.2.3:80", "10.9.0.1", "[2001:db8::1]:443", "::ffff:10.1.0.1", "192.0.2.1", "10.7.0.1"]
    log = write("a.log", "".join(log_line("/a", 2**n, client) for n, client in enumerate(clients)))
    prefixes = {"prefix": ["10.0.0.0/8", "10.1.0.0/16", "::/0"], "node": ["Bern", "basel", "New York"]}
    assert sites(log, site_from=prefixes, exclude_clients="10.7.0.0/16") == {"Bern": 2, "Basel": 9, "New York": 4}
    trace = write("t.csv", "time,site,item\n1,BRN1,a\n2,Basel,a\n")
    assert sites(trace, site_from={"site": ["brn1"], "node": ["Bern"]}) == {"Bern": 1, "Basel": 1}
    many = write("b.log", "".join(log_line("/a", 1, f"10.0.{n // 250}.{n % 250}") for n in range(900)))
    assert list(sites(many, site_from="hash").values()) == pytest.approx([300] * 3, rel=0.15)


@pytest.mark.parametrize(("bits", "address"), [(32, ipaddress.IPv4Address), (128, ipaddress.IPv6Address)])
def test_longest_prefix_equals_a_plain_search(bits, address):
    rng = random.Random(bits)
    addresses = [address(rng.getrandbits(9) << (bits - 9) | rng.choice([0, 1, 256])) for _ in range(400)]
    prefixes = list(
        dict.fromkeys(
            ipaddress.ip_network((one, rng.choice([2, 5, 7, 9, bits])), strict=False) for one in addresses[:40]
        )
    )
    found = PrefixTable(prefixes, range(len(prefixes))).look_up(pl.Series([str(one) for one in addresses]))
    for one, index in zip(addresses, found, strict=True):
        assert index == max(((net.prefixlen, k) for k, net in enumerate(prefixes) if one in net), default=(0, -1))[1]


def test_every_line_is_accounted_for_and_no_address_leaks(write, cli, tmp_path):
    lines = [
        log_line("/a"),
        log_line("/a", agent="cachewright-fill/1"),
        log_line("/a", status=404),
        log_line("/a", size="-"),
        log_line("/a", size=-5, client="2001:db8::7"),
        log_line("/a", time="31/Feb/2026:10:00:00 +0000"),
        "\n",
        "198.18.0.1 - - [01/Mar",
    ]
    run = cli("plan", "--logs", write("a.log", "".join(lines)), "--json")
    assert counted(run.summary)[:2] == (7, 1)
    assert list(run.summary["input"]["skipped"].values()) == [1] * 6
    assert "line 8" in run.summary["input"]["examples"]["unreadable line"]
    everything = run.out + run.err + "".join(path.read_text() for path in (tmp_path / "out").iterdir())
    assert "198.18" not in everything
    assert "db8" not in everything


def test_redaction_keeps_the_time():
    line = "dsl-7.isp.example - - [01/Mar/2026:10:00:00 +0000] GET /a?ip=1 fe80::1 2001:db8:0:0:0:0:0:1"
    assert redact(line) == "<address> - - [01/Mar/2026:10:00:00 +0000] GET /a?… <address> <address>"


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("hello\n", {}, "line 1: 'hello' is in no known log format"),
        ("hello\n", {"log_format": "$remote_addr $request_uri $status"}, "No line of this file can be read"),
        ('{"title": "Dune"}\n', {}, "--log-field url="),
        ('[\n  {"url": "/a"},\n  {"url": "/b"}\n]\n', {}, "is one JSON document"),
        ("2026/03/01 10:00:00 [error] 7#7: open() failed\n", {}, "is an error log.*HAProxy"),
        ('[a] 198.18.0.1 / - - - [01/Mar/2026:10:00:00 +0000] "GET /a', {}, "in no known log format"),
        ("time,site,title\n1,a,b\n", {}, "no column 'item'"),
        ("time,site,item,bytes\n1,a,b,-4\n", {}, "line 2: bytes '-4' is negative"),
        (gzip.compress(log_line("/a").encode() * 999, mtime=0)[:-20], {}, "cut-off"),
        (log_line("/a", status=404), {}, "1 status not 200 or 206"),
        ('{"url": "/a"}\n' * 1001 + '{"url":' + "[" * 9999, {}, "line 1002 nests deeper"),
        (log_line("/a"), {"key": "(unclosed"}, "key = .* is not a regular expression"),
        (log_line("/a"), {"rules": {"pattern": ["*.m3u8"], "pin": ["no"]}}, r"not \*.m3u8"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_bad_logs(write, content, keys, message):
    with pytest.raises(InputError, match=message):
        items(write("a.log", content), **keys)


def test_demand_that_fits_in_one_cache_raises_no_warning(write):
    result = plan(load_scenario(logs=write("a.log", log_line("/a") + log_line("/b")), capacity="100MB"))
    assert (result.cost, len(result.placement)) == (0, 2)
