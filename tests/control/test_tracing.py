"""What the person on call can see of one request, through two tiers."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from live_system import HOST, running, until
from one_server import AN_HOUR


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    with running(tmp_path_factory.mktemp("tracing"), room="40MB") as system:
        yield system


def status_of(system, path, headers=(), name="a", **options):
    return system.get(name, path, headers, **options).headers["Cache-Status"]


def look_up(system, url):
    return system.api.get("/v1/lookup", params={"url": url}).raise_for_status().json()


def test_cache_status_tells_of_each_tier_from_the_origins_side(system):
    path = system.put("/told.ts", headers=AN_HOUR | {"Cache-Status": "theirs; hit"})
    assert [status_of(system, path, name=name) for name in "aab"] == [
        "theirs; hit, p; fwd=uri-miss; stored, a; fwd=uri-miss; stored",
        "a; hit",
        "p; hit, b; fwd=uri-miss; stored",
    ]
    assert status_of(system, path, {"Cookie": "mine"}) == "theirs; hit, a; fwd=bypass; detail=cookie"
    assert status_of(system, "/upload", method="POST", body=b"x") == "a; fwd=method; detail=method"
    private = system.put("/private.ts", headers={"Cache-Control": "private"})
    assert status_of(system, private) == "p; fwd=uri-miss; detail=private, a; fwd=uri-miss; detail=private"
    assert status_of(system, path, {"Host": "unknown.example"}) is None


def test_cache_status_tells_of_stale_copies_and_crowds(system):
    path = system.put("/short.ts", headers={"Cache-Control": "max-age=1"})
    until(lambda: status_of(system, path, name="p") == "p; hit")  # Just after a fetch, a request still joins that.
    assert (
        until(lambda: "hit" not in (said := status_of(system, path, name="p")) and said)
        == "p; fwd=stale; fwd-status=304"
    )
    until(lambda: status_of(system, path, name="p") == "p; hit")
    system.put(path, status=500)
    assert until(lambda: "hit" not in (said := status_of(system, path, name="p")) and said).endswith("stale-if-error")
    system.put(path)
    slow = system.put("/slow.ts", headers=AN_HOUR, delay=0.5)
    with ThreadPoolExecutor() as pool:
        said = sorted(pool.map(lambda _: status_of(system, slow, name="p"), range(3)))
    assert said == ["p; fwd=uri-miss; collapsed"] * 2 + ["p; fwd=uri-miss; stored"]


@pytest.mark.parametrize(("sent", "is_kept"), [(None, False), ("lb-1234", True), ('no "id"', False)])
def test_a_misses_id_is_in_its_response_in_each_tiers_log_and_at_the_origin(system, sent, is_kept):
    path = system.put(
        f"/traced/{time.time()}.ts", headers=lambda asked: AN_HOUR | {"X-Request-ID": asked["X-Request-ID"]}
    )
    [its_id] = system.get("a", path, {"X-Request-ID": sent} if sent else {}).headers.get_all("X-Request-ID")
    assert its_id == sent if is_kept else len(its_id) == 32
    assert system.fetches(path)[0][2]["X-Request-ID"] == its_id
    for log in (system.folder / "a/logs/access.log", system.folder / "p/logs/peers.log"):
        lines = until(lambda: [line for line in map(json.loads, log.read_text().splitlines()) if line["url"] == path])  # noqa: B023
        assert {line["request_id"] for line in lines} == {its_id}
    assert system.get("a", path).headers["X-Request-ID"] is None


def test_a_lookup_finds_the_holders_or_says_why_there_are_none(system):
    system.get("a", "/big.mp4", {"Range": "bytes=1500000-"})
    found = until(lambda: (found := look_up(system, f"https://{HOST}/big.mp4"))["holders"] == ["a", "p"] and found)
    assert (found["name"], found["copies"]["a"]["files"], found["why_not_stored"]) == (f"{HOST}/big.mp4", 2, None)
    system.get("b", system.put("/live/mine.ts", headers={"Set-Cookie": "user=1"}))
    found = look_up(system, f"{HOST}/live/mine.ts")
    assert (found["holders"], found["rule"]["pattern"], "set a cookie" in found["why_not_stored"]) == (
        [],
        "^/live/",
        True,
    )
    system.pin_only_at("b", ["/vod/dune/1.ts"])
    assert look_up(system, f"{HOST}/vod/dune/1.ts")["copies"]["b"]["pinned"]


def test_an_origin_that_only_refuses_is_counted_and_warned_of(system):
    for number in range(40):
        system.get("p", system.put(f"/refused/{number}.ts", status=403, delay=0.06 * (number < 3)))

    def amounts(*words):
        lines = system.api.get("/metrics").text.splitlines()
        return [float(line.split()[-1]) for line in lines if all(word in line for word in ('cache="p"', *words))]

    until(lambda: amounts('class="4xx"') == [40, 40])
    for quick, every in zip(amounts("first_byte", 'le="0.05"'), amounts("first_byte", 'le="+Inf"'), strict=True):
        assert 0 < quick <= every - 3
