"""Ordinary traffic through two edges and their parent: the right bytes, for no longer than the origin allows."""

import gzip
import hashlib
import http.client
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from live_system import HOST, long_ago, running, until

from cachewright.lab.origin import body_of

MIB = 1 << 20
AN_HOUR = {"Cache-Control": "max-age=3600"}
TENANTS = """
open.example,{origin},ignore,*,1h
listed.example,{origin},,https://one.example https://Two.example:443/,
"""


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    with running(tmp_path_factory.mktemp("http"), tenants=TENANTS, room="60MB") as system:
        yield system


def at_once(count, request):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda _: request(), range(count)))


def body_or_part(system, name, path, headers):
    """And whether it was whole."""
    try:
        return system.get(name, path, headers).body, True
    except http.client.IncompleteRead as cut:
        return cut.partial, False


def start_of_a_second():
    time.sleep(1.02 - time.time() % 1)


# Wrong or stale bytes.


@pytest.mark.parametrize(
    "headers",
    [
        {"Cache-Control": "private, no-store"},
        {"Cache-Control": 'max-age=60, PRIVATE="X-User"'},
        {"Cache-Control": "max-age=60", "cache-control": "private"},
        {"Surrogate-Control": "no-store"},
        {"Set-Cookie": "user=1"},
        {"Vary": "Accept-Encoding", "vary": "*"},
    ],
    ids=str,
)
def test_a_rule_never_shares_what_is_private(system, headers):
    path = f"/live/{os.urandom(4).hex()}"
    for user in (b"first", b"second", b"third"):
        for asked in ({}, {"Range": "bytes=0-"}):
            assert system.get("a", system.put(path, user, headers=headers), asked).body == user
    assert not system.stored("a", path) + system.stored("p", path)


@pytest.mark.parametrize("validator", ["etag", "date"])
@pytest.mark.parametrize("seen", ["bytes=0-99", f"bytes={2 * MIB}-{2 * MIB + 99}"])
def test_a_replaced_file_is_never_mixed(system, validator, seen):
    path, (old, new) = f"/{validator}{len(seen)}.mp4", (body_of(edition, 3 * MIB) for edition in "12")

    def publish(body, age):
        modified = {"Last-Modified": long_ago(age)} if validator == "date" else {}
        system.put(path, body, headers=AN_HOUR | modified, etag=validator == "etag")

    publish(old, 9000)
    first = system.get("a", path, {"Range": seen})
    assert (first.status, "ETag" in first.headers) == (206, validator == "etag")
    publish(new, 5000)
    body, is_whole = body_or_part(system, "a", path, {"Range": "bytes=0-"})
    assert body == new if is_whole else old.startswith(body) or new.startswith(body)
    assert [system.get(name, path, {"Range": "bytes=0-"}).body == new for name in "ab"] == [True, True]
    assert not [asked for asked in system.fetches(path) if '"cachewright' in str(asked)]


def test_an_origin_that_ignores_ranges_is_stored_once(system):
    body = body_of("whole", 3 * MIB)
    path = system.put("/whole.mp4", body, headers=AN_HOUR, ranges=False)
    for first in (2 * MIB, 5, MIB):
        part = system.get("a", path, {"Range": f"bytes={first}-{first + 9}"})
        assert (part.status, part.body) == (206, body[first : first + 10])
    assert [file.key for file in until(lambda: system.stored("p", path))] == [HOST + path]


@pytest.mark.parametrize(
    ("path", "headers"), [("/now.m3u8", {}), ("/now.MPD", {}), ("/now", {"Content-Type": "application/x-mpegURL"})]
)
@pytest.mark.parametrize("host", [HOST, "open.example"])
def test_a_playlist_lasts_a_second(system, path, headers, host):
    headers = headers | {"Last-Modified": long_ago(10**7)}
    assert system.get("a", system.put(path, b"1", headers=headers), {"Host": host}).body == b"1"
    system.put(path, b"2", headers=headers)
    time.sleep(1)
    assert system.get("a", path, {"Host": host}).body == b"2"


def test_without_freshness_a_file_lasts_by_its_age(system):
    lifetimes = {"/young": (1000, 100), "/old": (10**8, 86_400)}
    for path, (age, lifetime) in lifetimes.items():
        system.get("a", system.put(path, headers={"Last-Modified": long_ago(age)}))
        for name in "ap":
            [file] = until(lambda: system.stored(name, path))  # noqa: B023
            assert file.valid_until - time.time() == pytest.approx(lifetime, abs=5)
    system.put("/bare", etag=False)
    for host, fetches in ((HOST, 3), ("open.example", 4)):
        for _ in range(3):
            system.get("a", "/bare", {"Host": host})
        assert len(system.fetches("/bare")) == fetches


def test_the_query_is_part_of_the_name(system):
    for start in (b"1", b"2", b"1"):
        assert system.get("a", system.put(f"/seek?start={start.decode()}", start, headers=AN_HOUR)).body == start
    assert len(system.fetches("/seek")) == 2


def test_age_counts_through_the_tiers(system):
    start_of_a_second()
    system.put("/aged", b"1", headers={"Cache-Control": "max-age=60", "Age": "57"})
    system.put("/tiers", b"1", headers={"Cache-Control": "max-age=3"})
    assert [system.get("a", path).headers["Age"] for path in ("/aged", "/tiers")] == ["57", "0"]
    for path in ("/aged", "/tiers"):
        system.put(path, b"2", headers=AN_HOUR)
    time.sleep(1.5)
    through_the_parent = [system.get("b", path) for path in ("/aged", "/tiers")]
    assert [(int(each.headers["Age"]) % 57 > 0, each.body) for each in through_the_parent] == [(True, b"1")] * 2
    time.sleep(1.5)
    assert [system.get("b", path).body for path in ("/aged", "/tiers")] == [b"2", b"2"]


def test_a_304_renews_the_stored_headers(system):
    path = system.put("/renewed", headers={"Cache-Control": "max-age=1", "X-Edition": "1", "X-Kept": "yes"})
    system.get("a", path)
    system.put(path, headers={"Cache-Control": "max-age=600", "X-Edition": "the second"})
    time.sleep(1)
    for name in "aab":
        response = system.get(name, path)
        shown = [response.headers[key] for key in ("Cache-Control", "X-Edition", "X-Kept")]
        assert (shown, response.body) == (["max-age=600", "the second", "yes"], b"a small file")
        assert int(response.headers["Age"]) < 5
    assert ["If-None-Match" in asked[2] for asked in system.fetches(path)] == [False, True]


def test_each_variant_is_revalidated_by_itself(system):
    def by_language(asked):
        return {"Cache-Control": "max-age=1", "Vary": "Accept-Language", "Content-Language": asked["Accept-Language"]}

    path = system.put("/spoken", headers=by_language)
    for _ in range(2):
        for language in ("de, en", "fr", "de, en", "fr"):
            assert system.get("p", path, {"Accept-Language": language}).headers["Content-Language"] == language
        time.sleep(1)
    assert len(system.stored("p", path)) == 2


def test_a_post_makes_the_copy_stale(system):
    system.get("a", system.put("/list", b"1", headers=AN_HOUR))
    system.put("/list", b"2", headers=AN_HOUR)
    upload = os.urandom(2_000_000)
    assert system.get("a", "/list", method="POST", body=upload).body.decode() == hashlib.sha256(upload).hexdigest()
    assert system.get("a", "/list").body == b"2"


def cors_when_asked(asked):
    return AN_HOUR | ({"Access-Control-Allow-Origin": asked["Origin"], "Vary": "Origin"} if asked["Origin"] else {})


def test_cors_is_right_for_each_origin_pinned_or_not(system):
    pinned = system.put("/vod/cors/1.ts", headers=cors_when_asked)
    always = system.put("/vod/varies/1.ts", headers=lambda asked: cors_when_asked(asked) | {"Vary": "Origin"})
    system.pin("a", [pinned, always])
    assert len(system.stored("a", "/vod/cors/", "pins") + system.stored("a", "/vod/varies/", "pins")) == 2
    for path in (pinned, always, system.put("/cors", headers=cors_when_asked)):
        for name in "ab":
            for origin in ("https://one.example", None, "https://two.example", "https://one.example"):
                response = system.get(name, path, {"Origin": origin} if origin else {})
                assert response.headers["Access-Control-Allow-Origin"] == origin
                assert not origin or response.headers["Vary"] == "Origin"


def test_with_a_cors_policy_one_copy_serves_all(system):
    path = system.put("/policy", headers=lambda asked: AN_HOUR | {"Access-Control-Allow-Origin": "https://own.example"})

    def allowed(host, origin, **options):
        asked = {"Host": host, "Origin": origin, "Access-Control-Request-Method": "GET"}
        return system.get("a", path, asked, **options).headers.get_all("Access-Control-Allow-Origin")

    origins = ["https://one.example", "https://two.example", "https://other.example"]
    assert [allowed("listed.example", origin) for origin in origins] == [[origins[0]], [origins[1]], None]
    assert [allowed("open.example", origin) for origin in origins] == [["*"]] * 3
    assert allowed("listed.example", origins[0], method="OPTIONS") == [origins[0]]
    assert ["Origin" in asked[2] for asked in system.origin.asked if asked[1] == path] == [False, False]


@pytest.mark.parametrize(
    ("what", "stored", "spared"),
    [
        ({"item": f"{HOST}/vod/one"}, "/vod/one/1.ts", "/vod/one-more/1.ts"),
        ({"item": f"{HOST}/two"}, "/vod/two/1.ts", "/vod/twofold/1.ts"),
        ({"item": f"{HOST}/films/"}, "/films/a/1.ts", "/films2/1.ts"),
        ({"item": f"{HOST}/shows/*"}, "/shows/a/1.ts", "/Shows/a/1.ts"),
        ({"prefix": f"{HOST}/clips/a"}, "/clips/ab.ts", "/clips/b.ts"),
        ({"item": f"{HOST}/a.jpg?v=1"}, "/a.jpg?v=1", "/a.jpg?v=2"),
        ({"item": f"https://{HOST.upper()}:443/b c.jpg"}, "/b%20c.jpg?v=3", "/b.jpg"),
    ],
)
def test_a_purge_removes_what_it_names(system, what, stored, spared):
    asks = [{"Range": "bytes=0-"}, {}, {"Origin": "https://one.example"}]
    for path in (stored, spared):
        for headers in asks:
            system.get("a", system.put(path, b"old", headers=AN_HOUR), headers)
        system.put(path, b"new", headers=AN_HOUR)
    assert system.purge(**what)["removed_by_cache"] == {"a": 2, "b": 0, "p": 2}
    for headers in asks:
        assert [system.get("a", path, headers).body for path in (stored, spared)] == [b"new", b"old"]


def test_a_purge_removes_a_stored_404(system):
    system.get("a", system.put("/soon", status=404, headers=AN_HOUR))
    assert system.get("a", system.put("/soon", headers=AN_HOUR)).status == 404
    assert system.purge(item=f"{HOST}/soon")["removed"] == 2
    assert system.get("a", "/soon").status == 200


@pytest.mark.parametrize("slow", [{"delay": 1.8}, {"stall": 1.8}], ids=str)
def test_a_purge_outlasts_a_fetch_that_began_before_it(system, slow):
    path = system.put(f"/racing-{next(iter(slow))}", b"old", headers=AN_HOUR, **slow)
    with ThreadPoolExecutor() as pool:
        pool.submit(system.get, "a", path)
        until(lambda: system.fetches(path))
        system.purge(item=HOST + system.put(path, b"new", headers=AN_HOUR))
    until(lambda: not system.orders("a")["uncached"])
    time.sleep(1)
    assert system.get("a", path).body == b"new"


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ({"item": f"{HOST}/a/*/b"}, "has a * before its end"),
        ({"prefix": "other.example/"}, "not a tenant's host"),
        ({"prefix": HOST}, "followed by a path"),
        ({}, "Give one of"),
    ],
)
def test_a_purge_that_would_miss_is_refused(system, body, said):
    response = system.api.post("/v1/purges", json=body)
    assert (response.status_code, said in response.json()["detail"]) == (422, True)


# Traffic that would miss the caches.


def test_cookies_bypass_or_are_ignored(system):
    path = system.put("/tracked", headers=AN_HOUR | {"Vary": "Cookie"})
    for visitor in range(20):
        system.get("a", path, {"Host": "open.example", "Cookie": f"_ga={visitor}"})
    assert ["Cookie" in asked[2] for asked in system.fetches(path)] == [False]
    for visitor in range(20):
        system.get("b", path, {"Host": "listed.example", "Cookie": f"_ga={visitor}"})
    assert [asked[2]["Cookie"] for asked in system.fetches(path)[1:]] == [f"_ga={visitor}" for visitor in range(20)]
    until(lambda: system.caches()["b"]["tenants"]["listed.example"]["bypasses"] == {"cookie": 20})
    assert any("listed.example bypassed the caches (cookie)" in text for text in system.status()["warnings"])


def test_spellings_of_accept_encoding_share_a_copy(system):
    text = b"#EXTM3U\n" + b"#EXTINF:4,\nsegment.ts\n" * 50
    headers = AN_HOUR | {"Vary": "Accept-Encoding", "Content-Type": "application/vnd.apple.mpegurl"}
    path = system.put("/spelled.m3u8", text, headers=headers)
    for spelling in ("gzip", "gzip, deflate", "br, gzip;q=0.9", "identity"):
        response = system.get("a", path, {"Accept-Encoding": spelling, "Range": "bytes=0-"})
        assert (response.headers["Content-Encoding"] == "gzip") == ("gzip" in spelling)
        assert (gzip.decompress(response.body) if "gzip" in spelling else response.body) == text
        assert "Accept-Encoding" in response.headers["Vary"]
    assert (len(system.fetches(path)), len(system.stored("a", path))) == (1, 1)


def test_a_file_that_cant_be_pinned_doesnt_keep_its_title_out(system):
    controls = {"1.ts": "max-age=3600", "2.ts": "no-cache", "3.ts": "max-age=0"}
    paths = [system.put(f"/vod/mixed/{name}", headers={"Cache-Control": own}) for name, own in controls.items()]
    varying = system.put("/vod/by-agent/1.ts", headers=AN_HOUR | {"Vary": "User-Agent"})
    system.pin("b", [*paths, varying])
    assert [file.url for file in system.stored("b", "/vod/mixed/", "pins")] == [HOST + paths[0]]
    assert "3 planned files can't be pinned" in system.caches()["b"]["warnings"][0]
    before = len(system.origin.asked)
    time.sleep(4)
    since = system.origin.asked[before:]
    assert ({method for method, _, _ in since}, len(since) <= 2 * 3 * 3) == ({"HEAD"}, True)
    notices = system.api.post("/v1/generations").json()["notices"]
    assert any("left out of the plan" in text and f"{HOST}/by-agent" in text for text in notices)


# Failures.


@pytest.mark.parametrize("fault", ["down", 500, 503])
def test_a_stale_copy_stands_in_unless_that_is_forbidden(system, fault):
    allowed = {"": True, ", stale-if-error=60": True, ", must-revalidate": False, ", s-maxage=1": False}
    paths = [f"/stale-{fault}-{number}" for number in range(len(allowed))]
    for path, control in zip(paths, allowed, strict=True):
        system.get("a", system.put(path, b"kept", headers={"Cache-Control": "max-age=1" + control}))
        system.put(path, b"failed", status=500 if fault == "down" else fault)
    time.sleep(1)
    system.origin.fault = fault
    responses = [system.get(name, path) for name in "ab" for path in paths]
    system.origin.fault = None
    assert [each.body == b"kept" and each.status == 200 for each in responses] == [*allowed.values()] * 2
    assert all(each.status >= 500 for each in responses if each.body != b"kept")


def test_what_the_origin_withdrew_doesnt_stand_in(system):
    system.get("a", system.put("/withdrawn", headers={"Cache-Control": "max-age=1"}))
    for code in (404, 500):
        time.sleep(1)
        assert system.get("a", system.put("/withdrawn", status=code, etag=False)).status == code


def test_a_frozen_parent_costs_seconds_and_a_slow_origin_nothing(system):
    assert system.get("a", system.put("/slow", headers=AN_HOUR, delay=2.5)).status == 200
    assert len(system.fetches("/slow")) == 1
    with system.frozen(system.workers("p")):
        assert system.get("a", system.put("/past-the-parent", headers=AN_HOUR), timeout=5).status == 200
    system.settle()


@pytest.mark.parametrize(("status", "headers"), [(404, {}), (200, {"Cache-Control": "no-store"})])
@pytest.mark.parametrize("asked", [{}, {"Range": "bytes=0-"}], ids=["whole", "range"])
def test_requests_for_what_cant_be_stored_dont_queue(system, status, headers, asked):
    """The origin answers none of the others until all have come, which they wouldn't if they took turns."""
    path = f"/crowded-{status}-{len(asked)}"

    def when_all_have_come(_):
        if len(system.fetches(path)) > 1:
            until(lambda: len(system.fetches(path)) >= 20, 10)
        return headers

    system.put(path, status=status, headers=when_all_have_come, etag=status == 200, delay=1)
    statuses = at_once(20, lambda: system.get("p", path, asked).status)
    assert set(statuses) == {206 if asked and status == 200 else status}


@pytest.mark.parametrize("asked", [{}, {"Range": "bytes=5-"}], ids=["whole", "range"])
def test_requests_for_one_file_make_one_fetch_even_as_it_changes(system, asked):
    path = f"/popular-{len(asked)}"
    for edition, fetches in (("1", 1), ("1", 2), ("2", 3)):
        body = body_of(edition, 600_000)
        system.put(path, body, headers={"Cache-Control": "max-age=2"}, delay=0.3)
        start_of_a_second()
        assert set(at_once(12, lambda: system.get("a", path, asked).body)) == {body[5 * len(asked) :]}
        assert len(system.fetches(path)) == fetches
        time.sleep(1)


def test_what_isnt_stored_goes_at_the_clients_pace(system):
    """With a file to spool to, nginx would stop reading at its limit, and the hop behind would time out."""
    body = body_of("large", 100 * MIB)
    system.put("/download", body, headers={"Cache-Control": "no-store"})
    connection = http.client.HTTPConnection("127.0.0.1", system.ports["a"][0], timeout=30)
    connection.request("GET", "/download", headers={"Host": HOST})
    response = connection.getresponse()
    time.sleep(3)
    open_files = [
        str(link.resolve())
        for name in "ap"
        for pid in system.workers(name)
        for link in Path(f"/proc/{pid}/fd").iterdir()
    ]
    assert not [name for name in open_files if "/temp/" in name]
    assert response.read() == body
    connection.close()
