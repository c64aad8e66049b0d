"""Origins that do ranges their own way, and crowds: on one cache, behind a parent, and at a site of two servers."""

import http.client
import os
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from live_system import HOST, running, until
from untidy_origin import (
    AN_HOUR,
    EARLY_HINTS,
    MIB,
    RANGE_HABITS,
    VALIDATOR_HABITS,
    UntidyOrigin,
    publish,
    wanted_bytes,
    watch,
)

from cachewright.cooperation.warming import warm_up

ENTRIES = ["p", "b", "a1"]
LENGTH = 3 * MIB + 12345
# An origin that is known as a farm, or for interim responses, is treated so for a while. These keep that from the rest.
OTHER_HOSTS = [f"other{number}.example" for number in range(40)]


@pytest.fixture(scope="module", params=["hybrid", "cooperative"])
def system(nginx, tmp_path_factory, request):
    is_cooperative = request.param == "cooperative"
    if is_cooperative:
        warm_up()
    options = {"servers": ["a1", "a2", "b", "p"], "room": "4GB", "keys": 'sync = "0.3s"\n', "handler": UntidyOrigin}
    tenants = "\n".join(host + ",{origin},,," for host in OTHER_HOSTS)
    with running(tmp_path_factory.mktemp("untidy"), strategy=request.param, tenants=tenants, **options) as system:
        if is_cooperative:
            system.await_managers()
        system.other_hosts = iter(OTHER_HOSTS)
        yield system


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def await_stores(system, path):
    until(lambda: not any(file.is_unfinished for name in system.ports for file in system.stored(name, path)))


def ranged(first, last=""):
    return {"Range": f"bytes={first}-{last}"}


def together(requests, apart=0.0):
    with ThreadPoolExecutor(len(requests)) as pool:
        started = [(pool.submit(watch, *request), time.sleep(apart))[0] for request in requests]
    return [each.result() for each in started]


def bytes_held(system, name, path):
    return sum(file.length for file in system.stored(name, path) if "/hot/" not in str(file.path))


# Ranges.


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("habit", RANGE_HABITS)
def test_a_range_gets_the_right_bytes_whatever_the_origin_makes_of_it(system, entry, habit):
    body = noise(LENGTH)
    for first, last in [(2 * MIB + 5, 2 * MIB + 99), (0, ""), (MIB - 5, 3 * MIB + 5), ("", 1000)]:
        path, _ = publish(system, body, ranges=habit)
        wanted = wanted_bytes(ranged(first, last)["Range"], LENGTH)
        seen = [watch(system, entry, path, ranged(first, last)) for _ in range(2)]
        for each in seen:
            assert (each.status, each.is_whole) == (206, True)
            assert each.is_right(body)
            assert each.headers["Content-Range"].startswith(f"bytes {wanted[0]}-")
            assert len(each.body) == len(wanted) or habit == "capped"
        assert watch(system, entry, path).body == body


@pytest.mark.parametrize(
    "habit", ["whole-as-206", "whole-under-the-range", "chunked-whole-under-the-range", "range-as-200"]
)
def test_so_does_one_that_isnt_shared(system, habit):
    body = noise(LENGTH)
    seen = watch(system, "b", publish(system, body, ranges=habit)[0], ranged(5, 99) | {"Cookie": "user=1"})
    assert (seen.status, seen.body) == (206, body[5:100])


def test_the_status_says_which_origin_and_why(system):
    host = next(system.other_hosts)
    watch(system, "b", publish(system, noise(LENGTH), ranges="no-length")[0], ranged(5, 99) | {"Host": host})
    [warning] = until(lambda: [text for text in system.caches()["p"]["warnings"] if host in text])
    assert f"{system.origin.address} of {host}" in warning
    assert "doesn't give the file's length" in warning
    assert "own range" in warning


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("validator", ["farm", "farm-of-dates", "each-time"])
def test_a_farm_gives_the_whole_file_by_the_third_try(system, entry, validator):
    body, host = noise(LENGTH), {"Host": next(system.other_hosts)}
    for first, most_tries in [(0, 3), (MIB + 1, 3), (0, 1), (2 * MIB, 1)]:  # After two files, it is known for one.
        path, _ = publish(system, body, validator=validator)
        tries = [watch(system, entry, path, host | ranged(first)) for _ in range(3)]
        assert all(each.is_right(body) for each in tries if each.status == 206)
        assert tries[2 if entry != "p" else most_tries - 1].body == body[first:]


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("validator", ["weak", "none", "constant", "date"])
def test_versions_are_never_mixed(system, entry, validator):
    old, new = noise(LENGTH, 1), noise(LENGTH, 2)
    for seen_at in (0, 2 * MIB):
        path, file = publish(system, old, validator=validator)
        watch(system, entry, path, ranged(seen_at, seen_at + 9))
        await_stores(system, path)
        file.replace(new)
        tries = [watch(system, entry, path, ranged(0)) for _ in range(3)]
        assert all(each.is_right(old, new) for each in tries if each.status == 206)
        assert tries[-1].body in (old, new)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("validator", ["strong", "date", "weak", "none"])
@pytest.mark.parametrize("step", [300_000, MIB])
def test_a_growing_file_gives_its_new_bytes(system, entry, validator, step):
    body = noise(6 * step)
    for begins_whole in (False, True):
        path, file = publish(system, body[:step], validator=validator)
        watch(system, entry, path, {} if begins_whole else ranged(0, step - 1))
        for end in range(2 * step, len(body) + 1, step):
            await_stores(system, path)  # Or the next viewer would read along with a fetch of the shorter file.
            file.replace(body[:end])
            for _ in range(2):
                assert watch(system, entry, path, ranged(end - step, end - 1)).body == body[end - step : end]
        assert watch(system, entry, path, ranged(len(body))).status == 416


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("first_asked", [{}, ranged(0)], ids=["whole", "sliced"])
def test_so_does_a_range_that_begins_in_the_old_part(system, entry, first_asked):
    body = noise(900_000)
    path, file = publish(system, body[:500_000])
    watch(system, entry, path, first_asked)
    file.replace(body)
    assert watch(system, entry, path, ranged(400_000, 799_999)).body == body[400_000:800_000]


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("cut_slice", [0, 1, 3])
def test_a_slice_that_is_cut_ends_the_response_there(system, entry, cut_slice):
    path, file = publish(system, noise(LENGTH), cut_after=cut_slice, seconds=0.3)
    for seen in together([(system, entry, path, ranged(0))] * 3):
        assert seen.is_right(file.body)
    assert watch(system, entry, path, ranged(0)).body == file.body


def test_a_check_for_growth_that_fails_leaves_the_copy_fresh(system):
    path = system.put("/checked", headers={"Cache-Control": "s-maxage=3600"})
    system.get("b", path)
    system.put(path, status=503)
    assert [system.get("b", path, headers).body for headers in (ranged(0, 999), {})] == [b"a small file"] * 2


def test_a_range_past_the_end_costs_no_bytes(system):
    path, file = publish(system, noise(LENGTH))
    watch(system, "b", path)
    assert [watch(system, "b", path, ranged(first, 10**9)).status for first in (5, LENGTH, 5)] == [206, 416, 206]
    assert file.sent == LENGTH


def test_an_empty_file_has_no_slices(system):
    seen = watch(system, "b", publish(system, b"")[0], ranged(0))
    assert (seen.status, seen.body) == (200, b"")


def test_a_file_that_came_in_chunks_is_served_by_ranges(system):
    body = noise(LENGTH)
    path, _ = publish(system, body, ranges="ignored", is_chunked=True)
    assert watch(system, "p", path).body == body
    assert until(lambda: (seen := watch(system, "p", path, ranged(7, 9))).status == 206 and seen).body == body[7:10]


# Waste.


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    "asks", [(ranged(0), {}), ({}, ranged(0)), (ranged(2 * MIB, 2 * MIB + 9), {}, ranged(5))], ids=str
)
def test_a_file_is_fetched_and_stored_once(system, entry, asks):
    body = noise(LENGTH)
    path, file = publish(system, body)
    for headers in asks:
        assert watch(system, entry, path, headers).is_right(body)
    assert (watch(system, entry, path).body == body, file.sent) == (True, LENGTH)
    until(lambda: bytes_held(system, "p", path) == LENGTH)
    assert all(bytes_held(system, name, path) <= LENGTH for name in system.ports)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("habit", ["right", "ignored"])
def test_so_is_a_file_of_one_slice(system, entry, habit):
    path, file = publish(system, noise(5000), ranges=habit, validator="date")
    for headers in (ranged(0), ranged(7, 99), {}, {}, ranged(7, 99)):
        seen = watch(system, entry, path, headers)
        assert (seen.status, seen.is_right(file.body), seen.headers["ETag"]) == (206 if headers else 200, True, None)
    assert len(file.asked) == 1
    until(lambda: bytes_held(system, "p", path) == 5000)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("refuses_head", [False, True])
def test_a_head_costs_at_most_a_slice(system, entry, refuses_head):
    path, file = publish(system, bytes(30 * MIB), refuses_head=refuses_head)
    seen = watch(system, entry, path, method="HEAD")
    assert (seen.status, seen.headers["Content-Length"]) == (200, str(30 * MIB))
    time.sleep(0.2)
    assert file.sent == MIB * refuses_head


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("status", [403, 404, 421, 425, 498, 500, 502, 503, 504, 597])
def test_an_origins_error_is_asked_for_once(system, entry, status):
    for headers in ({}, ranged(5)):
        path = system.put(f"/failing/{os.urandom(4).hex()}", b"its own words", status=status, etag=False)
        response = system.get(entry, path, headers)
        assert (response.status, response.body, len(system.fetches(path))) == (status, b"its own words", 1)
        assert not [name for name in response.headers if name.lower().startswith(("x-cw", "x-cachewright"))]


@pytest.mark.parametrize("entry", [*ENTRIES, "a2"])
def test_after_a_post_the_next_get_is_stored(system, entry):
    path = system.put(f"/posted/{entry}", b"1", headers=AN_HOUR)
    system.get(entry, path)
    system.get(entry, system.put(path, b"2", headers=AN_HOUR), method="POST", body=b"x")
    assert [system.get(entry, path).body for _ in range(3)] == [b"2"] * 3
    assert len(system.fetches(path)) == 2


@pytest.mark.parametrize("entry", ENTRIES)
def test_each_variant_is_kept(system, entry):
    def by_language(asked):
        return AN_HOUR | {
            "Vary": "Accept-Language, X-Device",
            "X-For": f"{asked['Accept-Language']} {asked['X-Device']}",
        }

    path, file = publish(system, noise(LENGTH), headers=by_language, delay=0.1)
    viewers = [{"Accept-Language": language, "X-Device": device} for language in ("de", "fr") for device in "12"]
    for asked in ({}, {}, ranged(MIB)):
        seen = together([(system, entry, path, viewer | asked) for viewer in viewers * 2])
        assert [each.headers["X-For"] for each in seen] == [" ".join(viewer.values()) for viewer in viewers * 2]
        assert {each.headers["Vary"] for each in seen} == {"Accept-Language, X-Device"}
    assert len(file.asked) == len(viewers)


# Crowds.


def check_crowd(system, entries, length=12 * MIB, asks=({},), viewers=8, **habits):
    """They come over the first half of a fetch that takes three seconds."""
    body = noise(length)
    path, file = publish(system, body, seconds=3, **habits)
    requests = [(system, entries[n % len(entries)], path, asks[n % len(asks)]) for n in range(viewers)]
    seen = together(requests, apart=1.5 / viewers)
    assert [each.is_whole and each.is_right(body) for each in seen] == [True] * viewers
    assert max(each.arrivals[0][0] for each in seen) < 2
    assert file.sent <= 1.1 * length
    return path


@pytest.mark.parametrize(
    "crowd",
    [
        {},
        {"length": 200_000},
        {"asks": [ranged(0)]},
        {"asks": [{}, ranged(0), ranged(100, 2 * MIB)]},
        {"asks": [ranged(0), {}]},
        {"asks": [ranged(0)], "ranges": "ignored"},
        {"asks": [ranged(0)], "validator": "weak"},
    ],
    ids=str,
)
def test_a_crowd_is_one_fetch(system, crowd):
    with ThreadPoolExecutor() as pool:
        for each in [pool.submit(check_crowd, system, entries, **crowd) for entries in (["p"], ["b", "a1", "a2"])]:
            each.result()


@pytest.mark.parametrize("system", ["cooperative"], indirect=True)
def test_so_is_one_whose_manager_is_frozen_and_nothing_stays(system):
    with system.frozen([system.manager_pid(name) for name in "bp"]), ThreadPoolExecutor() as pool:
        whole, _ = pool.map(lambda asks: check_crowd(system, "bp", asks=asks, viewers=4), ([{}], [ranged(0)]))
        until(lambda: not system.stored("b", whole) + system.stored("p", whole), 5)
    system.await_managers()


def test_a_crowd_for_one_part_of_a_growing_file_is_one_fetch(system):
    path, file = publish(system, noise(LENGTH), ranges="no-length", delay=0.2)
    watch(system, "b", path, ranged(0, 99))
    before = len(file.asked)
    seen = together([(system, "b", path, ranged(100, 500_000))] * 8, apart=0.05)
    assert ({each.body for each in seen}, len(file.asked) - before) == ({file.body[100:500_001]}, 1)


def test_viewers_of_a_live_segment_get_each_chunk_as_it_comes(system):
    """Ten small chunks come 0.3 s apart. No viewer may get one only together with a later one."""
    body = noise(3000)
    path, file = publish(system, body, is_chunked=True, seconds=3, pieces=10, ranges="ignored")
    seen = together([(system, name, path) for name in ("b", "b", "a1", "p", "a2")], apart=0.2)
    assert ({each.body for each in seen}, len(file.asked)) == ({body}, 1)
    for each in seen:
        assert len({count for _, count in each.arrivals} & set(range(1500, 3001, 300))) >= 5


@pytest.mark.parametrize("is_chunked", [False, True])
def test_a_crowd_sees_a_cut_and_nothing_of_it_is_kept(system, is_chunked):
    body = noise(MIB)
    path, _ = publish(system, body, seconds=1.5, cut_after=0, is_chunked=is_chunked)
    seen = together([(system, "b", path)] * 4, apart=0.05)
    assert [(each.is_whole, each.is_right(body)) for each in seen] == [(False, True)] * 4
    assert watch(system, "b", path).body == body


def test_a_crowd_outlasts_its_first_viewer(system):
    body = noise(12 * MIB)
    path, file = publish(system, body, seconds=1)
    with socket.create_connection(("127.0.0.1", system.ports["b"][0])) as first:
        first.sendall(f"GET {path} HTTP/1.1\r\nHost: {HOST}\r\n\r\n".encode())
        first.recv(1)
    assert (watch(system, "b", path).body == body, len(file.asked)) == (True, 1)


def test_a_range_from_a_whole_fetch_doesnt_hold_up_the_connection(system):
    path, file = publish(system, noise(12 * MIB), ranges="ignored", seconds=3)
    with closing(http.client.HTTPConnection("127.0.0.1", system.ports["p"][0], timeout=10)) as connection:
        for first in (0, 1000):
            connection.request("GET", path, headers={"Host": HOST} | ranged(first, first + 999))
            assert connection.getresponse().read() == file.body[first : first + 1000]
    assert file.sent < 12 * MIB


# Anything at all.

OFFSETS = st.sampled_from([0, 1, 70_000, MIB - 1, MIB, MIB + 7, 2 * MIB, 2 * MIB + 999, 3 * MIB, 9 * MIB])
RANGES = st.one_of(
    st.just({}),
    st.builds(ranged, OFFSETS),
    st.builds(lambda ends: ranged(*sorted(ends)), st.tuples(OFFSETS, OFFSETS)),
    st.builds(lambda count: ranged("", count + 1), OFFSETS),
    st.builds(lambda first: ranged(first) | {"If-Range": '"0"'}, OFFSETS),
)
VIEWERS = st.tuples(st.sampled_from([*ENTRIES, "a2"]), st.sampled_from(["ann", "bob"]), RANGES)
STEPS = st.one_of(st.sampled_from(["replace", "grow", 0, 1, 2]), st.lists(VIEWERS, min_size=1, max_size=4))
SHARING = {
    "public": AN_HOUR,
    "never-fresh": {"Cache-Control": "max-age=0"},
    "private": {"Cache-Control": "private"},
    "cookie": AN_HOUR | {"Set-Cookie": "user=1"},
    "not-for-cdns": AN_HOUR | {"CDN-Cache-Control": "no-store"},
    "by-user": AN_HOUR | {"Vary": "X-User"},
}
HABITS = {
    "ranges": st.one_of(st.just("right"), st.sampled_from(RANGE_HABITS)),
    "validator": st.sampled_from(VALIDATOR_HABITS),
    "interim": st.sampled_from([b"", b"", EARLY_HINTS]),
    "is_chunked": st.booleans(),
    "seconds": st.sampled_from([0, 0.05]),
}


@settings(max_examples=int(os.environ.get("EXAMPLES", "80")))
@given(
    habits=st.fixed_dictionaries(HABITS),
    sharing=st.sampled_from(sorted(SHARING)),
    length=st.sampled_from([1000, MIB, 2 * MIB + 1000]),
    steps=st.lists(STEPS, min_size=4, max_size=10),
)
def test_no_response_has_a_wrong_byte_mixes_versions_or_is_anothers(system, habits, sharing, length, steps):
    editions = [noise(length)]
    path, file = publish(system, editions[0], **habits)
    file.headers = lambda asked: SHARING[sharing] | {"X-For": asked["X-User"]}
    host = {"Host": OTHER_HOSTS[-1 - bool(habits["interim"]) - 2 * VALIDATOR_HABITS.index(habits["validator"])]}
    for step in steps:
        if isinstance(step, int):
            file.cut_after = step
        elif step in ("replace", "grow"):
            more = noise(len(file.body) if step == "replace" else 400_000, len(editions))
            editions.append(more if step == "replace" else file.body + more)
            file.replace(editions[-1])
        else:
            seen = together([(system, name, path, host | {"X-User": user} | asked) for name, user, asked in step])
            for (_, user, asked), each in zip(step, seen, strict=True):
                assert each.status in (None, 200, 206, 416, 501, 502)
                if each.status in (200, 206):
                    assert each.is_right(*editions)
                    assert each.headers["X-For"] == user or sharing in ("public", "never-fresh")
                if each.status == 206 and "=-" not in asked["Range"]:
                    assert each.headers["Content-Range"].startswith(
                        asked["Range"].replace("=", " ").split("-")[0] + "-"
                    )
    file.cut_after = -1
    assert any(watch(system, "b", path, host).body in editions for _ in range(3))
    del system.origin.files[path]
