"""Many purges: a tenant's limit, the space that they take, and a server that falls behind."""

import pytest
from controller_rig import Rig

from cachewright.control.controller.fleet import fleet
from cachewright.control.controller.purges import log
from cachewright.control.controller.purges.rate_limit import RateLimit, TooManyError


@pytest.fixture
def rig(stack):
    rig = Rig(stack).start()
    rig.rounds()
    return rig


def test_a_tenant_may_send_a_thousand_a_minute(rig):
    with rig.controller.store.transaction():  # So that a slow disk can't make it take a minute.
        for number in range(999):
            rig.controller.purge(f"tv.example/{number}")
    assert rig.api.post("/v1/purges", json={"item": "tv.example/*/bad"}).status_code == 422
    assert rig.purge("tv.example/last") == 1000
    refused = rig.api.post("/v1/purges", json={"prefix": "tv.example/"})
    assert (refused.status_code, 1 <= int(refused.headers["Retry-After"]) <= 60) == (429, True)
    assert rig.purge("x.example/other") == 1001


def test_the_limit_slides():
    limit = RateLimit()
    for second in [0.5] + [30] * 999:
        limit.count("tv", second)
    with pytest.raises(TooManyError) as refusal:
        limit.check("tv", 40)
    limit.check("tv", 40 + refusal.value.retry_after)
    limit.count("tv", 61)
    with pytest.raises(TooManyError) as second_refusal:
        limit.check("tv", 61)
    assert (refusal.value.retry_after, second_refusal.value.retry_after) == (21, 29)


def test_old_purges_go_and_a_server_that_was_away_purges_their_host_whole(rig, monkeypatch):
    monkeypatch.setattr(log, "KEPT_PER_HOST", 5)
    rig.c.tell(serving=False)
    other = rig.purge("x.example/one")
    for each in range(12):
        last = rig.purge(f"tv.example/{each}")
        rig.rounds(rig.a, rig.b)
    stored = [rig.controller.store.rows(f"SELECT count(*) FROM {table}")[0][0] for table in ("purges", "removals")]
    assert (stored, rig.api.get(f"/v1/purges/{other + 1}").status_code) == ([6, 12], 404)
    assert (rig.c.orders().uncached_prefixes[0], rig.a.orders().uncached_prefixes) == ("tv.example/", ())
    rig.rounds()
    assert [rig.c.has_purged(url) for url in ("tv.example/0", "x.example/one", "x.example/two")] == [True, True, False]
    assert (rig.a.has_purged("tv.example/never"), rig.waiting_for(other), rig.waiting_for(last)) == (False, [], [])


def test_a_long_backlog_becomes_its_busiest_hosts(rig, monkeypatch):
    monkeypatch.setattr(log, "LONGEST_BACKLOG", 5)
    for url in ("x.example/1", "x.example/2", *(f"tv.example/{each}" for each in range(4))):
        rig.purge(url)
    purges = rig.c.orders().purges.values()
    assert [purge.titles or purge.prefixes for purge in purges] == [
        ("x.example/1",),
        ("x.example/2",),
        ("tv.example/",),
    ]
    rig.c.tell(protocol=1)  # It can't purge a prefix, and would say that it had.
    assert rig.c.orders().purges == {}


def test_a_server_that_is_far_behind_leaves_the_routes_and_holds_up_no_other(rig, monkeypatch):
    monkeypatch.setattr(fleet, "MOST_PURGES_BEHIND", 3)
    seen = []
    for each in range(5):
        rig.purge(f"tv.example/{each}")
        rig.rounds(rig.a, rig.b)
        orders = rig.a.orders()
        seen.append((len(orders.uncached), orders.server("c").is_usable))
    assert seen == [(1, True), (2, True), (3, True), (3, False), (3, False)]
    assert (len(rig.c.orders().uncached), rig.status()["purges"]["waiting"]) == (5, 5)
    assert rig.status()["purges"]["oldest_seconds"] > 0
    rig.rounds()
    assert (rig.a.orders().uncached, rig.a.orders().server("c").is_usable) == ((), True)
    assert rig.status()["purges"] == {"waiting": 0, "oldest_seconds": 0}
