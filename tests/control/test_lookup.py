"""GET /v1/lookup, with stand-ins for the agents."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from controller_rig import Rig

from cachewright.control.controller.web import operator_routes

NAME = "tv.example/vod/dune/1.ts?v=2"


@pytest.fixture
def rig(stack):
    return Rig(stack).start()


def look_up(rig, url, *answering):
    with ThreadPoolExecutor() as pool:
        answers = [pool.submit(agent.answer_after_alert, rig.controller.last_alert) for agent in answering]
        found = rig.api.get("/v1/lookup", params={"url": url}).raise_for_status().json()
    for answer in answers:
        answer.result()
    return found


def test_it_gives_the_name_the_holders_and_the_reasons(rig):
    rig.rounds()
    copy = {"pinned": True, "files": 3, "bytes": 4096, "disks": ["/srv/1"]}
    rig.a.holdings[NAME] = copy
    rig.b.holdings[NAME] = rig.c.holdings[NAME] = {"why_not_stored": "private: Its origin forbids it."}
    assert look_up(rig, "https://TV.example:443/session=7/vod/dune/1.ts?token=x&v=2", *rig.agents) == {
        "name": NAME,
        "title": "tv.example/dune",
        "rule": None,
        "holders": ["a"],
        "copies": {"a": copy},
        "why_not_stored": "private: Its origin forbids it. (b, c)",
        "unanswered": [],
    }
    assert rig.a.call("GET", "questions").json() == {"lookups": [], "purges_after": None, "prepositions": {}}


def test_old_and_silent_servers_arent_waited_for(rig, monkeypatch):
    monkeypatch.setattr(operator_routes, "LOOKUP_SECONDS", 90)  # Longer than the client waits.
    rig.b.is_old = True
    rig.rounds()
    rig.controller.fleet.records["c"].heard -= 61
    found = look_up(rig, "tv.example/session=7/live/now.m3u8", rig.a)
    assert (found["rule"], found["unanswered"]) == ({"pattern": "^/live/", "ttl": 60, "pin": False}, ["b", "c"])
    assert (found["holders"], found["why_not_stored"]) == ([], None)


def test_a_server_that_doesnt_answer_is_named(rig, monkeypatch):
    monkeypatch.setattr(operator_routes, "LOOKUP_SECONDS", 0.1)
    rig.rounds()
    assert look_up(rig, NAME)["unanswered"] == ["a", "b", "c"]
    assert rig.a.call("GET", "questions").json()["lookups"] == []


@pytest.mark.parametrize(
    "url", ["", "tv.example", "other.example/a", "tv.example/session=1", "tv.example/" + "a" * 2000]
)
def test_what_names_no_copy_is_refused(rig, url):
    assert rig.api.get("/v1/lookup", params={"url": url}).status_code == 422
