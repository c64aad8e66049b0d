"""Nothing of one viewer's reaches another, and nothing that a viewer sends is planted in a copy."""

import os
import stat
import time
from contextlib import ExitStack

import pytest
from live_system import HOST, File, running, until
from one_cache import OneCache
from untidy_origin import AN_HOUR, send_raw

from cachewright.model.naming import Naming


@pytest.fixture(scope="module", params=["lua", "no-lua"])
def cache(nginx, tmp_path_factory, request):
    with ExitStack() as stack:
        cache = OneCache(tmp_path_factory.mktemp("privacy"), stack, has_lua=request.param == "lua")
        cache.apply(naming=Naming(query=("v",)))
        yield cache


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    with running(tmp_path_factory.mktemp("tiers"), tenants="open.example,{origin},,*,", room="60MB") as system:
        yield system


def put(cache, *body, **options):
    path = f"/{os.urandom(4).hex()}"
    cache.origin.files[path] = File(*body, **options)
    return path


def fetches(cache, path):
    return [headers for _, target, headers in cache.origin.asked if target.startswith(path)]


@pytest.mark.parametrize("passes", [{}, {"Cookie": "user=1"}], ids=["shared", "passing"])
def test_what_speaks_for_a_proxy_doesnt_come_from_a_client(cache, passes):
    names = ["X-Forwarded-Host", "Forwarded", "X-Real-IP", "X-Forwarded-Proto", "X-Original-URL", "True-Client-IP"]
    names += ["Proxy-Authorization", "X-Forwarded-For", *["X-Forwarded-Anything", "X-Hop"] * cache.build.has_lua]
    names += [] if passes else ["X-HTTP-Method-Override", "Request-Range"]
    path = put(cache, headers=AN_HOUR)
    cache.get(path, dict.fromkeys(names, "planted") | passes | {"Connection": "keep-alive, X-Hop", "X-Own": "kept"})
    [asked] = fetches(cache, path)
    assert ("planted" in asked.values(), asked["X-Own"]) == (False, "kept")


@pytest.mark.parametrize(
    "headers",
    [{"Vary": "X-Forwarded-For"}, {"CDN-Cache-Control": "no-store"}, {"CDN-Cache-Control": "max-age=60, private"}],
    ids=str,
)
def test_what_the_origin_keeps_from_caches_isnt_shared(cache, headers):
    path = put(cache, headers=AN_HOUR | headers)
    assert [bool(cache.get(path).logged["bypass"]) for _ in range(2)] == [True, True]
    assert len(fetches(cache, path)) == 2


@pytest.mark.parametrize("status", [301, 302, 308, 403])
@pytest.mark.parametrize("first", ["?token=first-viewer", ""])
def test_a_redirect_or_a_refusal_is_for_its_own_token(cache, status, first):
    path = put(cache, status=status, headers=AN_HOUR | {"Location": "/elsewhere" + first})
    cache.get(path + first)
    cache.origin.files[path].headers = AN_HOUR | {"Location": "/elsewhere?token=second"}
    assert cache.get(path + "?token=second").headers["Location"].endswith("second")


def test_so_is_a_file_whose_header_repeats_it(cache):
    path = put(cache, headers=AN_HOUR | {"Link": "</next?token%3Dfirst-viewer>"})
    assert cache.get(path + "?token=first-viewer&v=1").logged["bypass"] == "token" * cache.build.has_lua
    other = put(cache, headers=AN_HOUR)
    for token in ("first-viewer", "second-viewer"):
        cache.get(f"{other}?token={token}")
    assert len(fetches(cache, other)) == 1


def test_the_answer_to_a_get_with_a_body_isnt_shared(system):
    system.get("a", system.put("/fat", b"planted", headers=AN_HOUR), {"Connection": "close"}, body=b"\r\n")
    assert system.get("a", system.put("/fat", b"true", headers=AN_HOUR)).body == b"true"


@pytest.mark.parametrize("status", [401, 406, 412, 429, 431])
def test_an_error_that_one_request_has_caused_isnt_shared(system, status):
    system.get("a", system.put(f"/caused/{status}", status=status, headers=AN_HOUR))
    assert system.get("a", system.put(f"/caused/{status}", headers=AN_HOUR)).status == 200


def test_a_header_that_is_dropped_names_no_variant(system):
    path = system.put("/spoken", headers=lambda asked: AN_HOUR | {"Vary": "X-Lang", "X-For": str(asked["X-Lang"])})
    for language in ("de", "fr"):
        system.get("a", path, {"X-Lang": language, "Connection": "X-Lang", "X-Cachewright-Variant": "forged"})
        assert system.get("a", path, {"X-Lang": language}).headers["X-For"] == language


def test_the_order_of_languages_counts_where_the_origin_chooses_by_it(system):
    def first_listed(asked):
        return AN_HOUR | {"Vary": "Accept-Language", "Content-Language": asked["Accept-Language"][:2].lower()}

    path = system.put("/ordered", headers=first_listed)
    asks = ["en, de", "de, en", "EN,de", "en, fr;q=0.5", "de,en"]
    chosen = [system.get("a", path, {"Accept-Language": each}).headers["Content-Language"] for each in asks]
    assert (chosen, len(system.fetches(path))) == (["en", "de", "en", "en", "de"], 2)


def test_no_log_has_a_viewers_address_or_token(system):
    system.origin.fault = "down"
    request = f"GET /a?token=of-the-viewer HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\n\r\n"
    assert send_raw(system, "a", request, source="127.0.0.77").status == 502
    system.origin.fault = None
    until(lambda: f"upstream: http://{system.origin.address}" in (system.folder / "p/logs/error.log").read_text())
    until(lambda: '"502"' in (system.folder / "a/logs/access.log").read_text())
    logs = "".join(path.read_text() for path in [*system.folder.glob("*/logs/**/*.log*"), *system.folder.glob("*.err")])
    assert ("of-the-viewer" in logs, "127.0.0.77" in logs, "prematurely closed" in logs) == (False, False, True)
    assert not (system.folder / "a/logs").stat().st_mode & stat.S_IRWXO


def test_cdn_cache_control_takes_the_place_of_cache_control(system):
    path = system.put("/targeted", headers={"Cache-Control": "no-store", "CDN-Cache-Control": "max-age=3600"})
    responses = [system.get(name, path) for name in "aab"]
    assert ({each.headers["Cache-Control"] for each in responses}, len(system.fetches(path))) == ({"no-store"}, 1)


def test_a_miss_says_how_it_came_and_a_loop_is_refused(system):
    system.get("a", system.put("/traced", headers=AN_HOUR), {"Via": "1.0 home", "CDN-Loop": "other.example; x=1"})
    [(_, _, asked)] = system.fetches("/traced")
    assert asked["Via"] == "1.0 home, 1.1 a, 1.1 p"
    assert asked["CDN-Loop"].startswith("other.example; x=1, cachewright-")

    def through_the_other_edge(asked):
        return {"X-Looped": str(system.get("b", "/loop", {"CDN-Loop": asked["CDN-Loop"]}, timeout=5).status)}

    assert system.get("a", system.put("/loop", headers=through_the_other_edge)).headers["X-Looped"] == "508"


@pytest.mark.parametrize(
    ("asked", "purged"),
    [("/a%7Eb", "/a~b"), ("/c~d", "/c%7ed"), ("//e", "/e"), ("/f/./g/../h%2Ci", "/f/h,i"), ("//j/%6B/1", "/j/k/*")],
)
def test_a_purge_takes_a_file_however_it_was_spelled(system, asked, purged):
    def serve(body):
        for path in (asked, "/" + asked.lstrip("/")):  # Python's server merges the first slashes.
            system.put(path, body, headers=AN_HOUR)

    serve(b"old")
    system.get("a", asked)
    serve(b"new")
    assert system.purge(item=HOST + purged)["removed"] == 2
    assert system.get("a", asked).body == b"new"


def test_a_playlist_with_no_transform_goes_as_it_came(system):
    text = b"#EXTM3U\n" + b"#EXTINF:4,\nsegment.ts\n" * 50
    headers = {"Cache-Control": "max-age=60, no-transform", "Content-Type": "application/vnd.apple.mpegurl"}
    path = system.put("/as-is.m3u8", text, headers=headers)
    assert [system.get("a", path, {"Accept-Encoding": "gzip"}).body for _ in range(2)] == [text, text]


def test_preflights_are_counted_apart(system):
    asked = {"Host": "open.example", "Origin": "https://one.example", "Access-Control-Request-Method": "GET"}
    for _ in range(20):
        assert system.get("b", "/film", asked, method="OPTIONS").status == 204
    until(lambda: system.caches()["b"]["tenants"]["open.example"]["preflights"] == 20)
    assert system.caches()["b"]["tenants"]["open.example"]["bypasses"] == {}
    assert not [text for text in system.status()["warnings"] if "open.example" in text]


@pytest.mark.parametrize(
    ("headers", "sent", "is_kept"),
    [
        (AN_HOUR | {"Content-Location": "{path}"}, {}, True),
        (AN_HOUR, {}, False),
        ({"Content-Location": "{path}", "ETag": '"1"'}, {}, False),
        (AN_HOUR | {"Content-Location": "{path}"}, {"Cookie": "user=1"}, False),
        (AN_HOUR | {"Content-Location": "{path}"}, {"If-Match": '"0"'}, False),
    ],
)
def test_a_posts_response_is_kept_only_if_it_says_that_it_is_the_file(system, headers, sent, is_kept):
    path = system.put(f"/posted/{os.urandom(4).hex()}", b"by GET", headers=AN_HOUR)
    system.origin.files[path].after_post = {name: value.format(path=path) for name, value in headers.items()}
    posted = system.get("a", path, sent, method="POST", body=b"news")
    assert (posted.status, sent.items() <= system.origin.asked[-1][2].items()) == (200, True)
    time.sleep(0.1)
    assert system.get("a", path).body == (posted.body if is_kept else b"by GET")


def test_a_header_that_is_never_sent_makes_no_variant(system):
    path = system.put("/by-protocol", headers=AN_HOUR | {"Vary": "X-Forwarded-Proto, X-Hop"})
    for value in "123":
        assert system.get("p", path, {"X-Forwarded-Proto": value, "X-Hop": value, "Connection": "X-Hop"}).status == 200
    assert len(system.fetches(path)) == 1


def test_variants_outlast_a_restart_of_nginx(system):
    """It comes last, since the edges pass the parent over for a while."""
    path = system.put("/restarted", headers=lambda asked: AN_HOUR | {"Vary": "X-Lang", "X-For": asked["X-Lang"]})
    for languages in (["de", "fr"], ["fr", "de"], ["de", "fr"]):
        assert [system.get("p", path, {"X-Lang": each}).headers["X-For"] for each in languages] == languages
        system.kill("p")
        system.stop_nginx("p")
        system.start("p")
        system.await_nginx("p")
    assert len(system.fetches(path)) == 2
