"""Pins of origins with bad habits: here, through a peer, and with no reactive part beside them."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from live_system import running, until
from untidy_origin import MIB, Untidy, UntidyOrigin, watch

from cachewright.lab.origin import body_of

BODY = body_of("pinned", 3 * MIB)
FILES = {
    "/vod/farm/1.mp4": {"validator": "farm"},
    "/vod/wrong/1.mp4": {"ranges": "whole-under-the-range"},
    "/vod/growing/1.mp4": {},
}
BRIEF = "/vod/renewed/brief.ts"


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    """b has the only pins."""
    with running(tmp_path_factory.mktemp("pins"), strategy="proactive", room="40MB", handler=UntidyOrigin) as system:
        system.origin.files |= {path: Untidy(BODY, **habits) for path, habits in FILES.items()}
        system.pin_only_at("b", [*FILES, system.put(BRIEF, b"old")])
        yield system


@pytest.mark.parametrize("path", FILES)
@pytest.mark.parametrize("name", "ab")
def test_ranges_come_from_the_pin(system, path, name):
    before = len(system.fetches(path))
    seen = watch(system, name, path, {"Range": f"bytes={MIB - 5}-"})
    assert (seen.body == BODY[MIB - 5 :], len(system.fetches(path))) == (True, before)


def test_a_pinned_file_that_grows_gives_its_new_bytes(system):
    system.origin.files["/vod/growing/1.mp4"].replace(BODY + b"more")
    asked = {"Range": f"bytes={len(BODY)}-{len(BODY) + 3}"}
    assert [watch(system, name, "/vod/growing/1.mp4", asked).body for name in "ab"] == [b"more"] * 2


def test_a_peer_that_renews_its_pin_from_a_slow_origin_is_given_time(system):
    before = len(system.fetches(BRIEF))
    assert system.get("a", system.put(BRIEF, b"new", stall=2.5)).body == b"new"
    assert [asked["Via"] for _, _, asked in system.fetches(BRIEF)[before:]] == ["1.1 a, 1.1 b"]


@pytest.mark.parametrize("asked", [{}, {"Range": "bytes=0-"}], ids=["whole", "range"])
def test_a_crowd_is_one_fetch_with_no_room_to_keep_it(system, asked):
    path = f"/unplanned/{len(asked)}.mp4"
    file = system.origin.files[path] = Untidy(BODY * 2, seconds=1.5)
    with ThreadPoolExecutor() as pool:
        viewers = [(pool.submit(watch, system, "b", path, asked), time.sleep(0.4))[0] for _ in range(3)]
    assert ([viewer.result().body == file.body for viewer in viewers], file.sent) == ([True] * 3, len(file.body))
    until(lambda: asked or not system.stored("b", path), 5)
