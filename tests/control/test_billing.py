"""Usage for a bill, beside a plain count of the same log lines."""

import json
import random
from collections import Counter
from datetime import UTC, datetime

import pytest
from controller_rig import Rig
from live_system import HOST, System, until
from one_cache import OneCache

from cachewright.control.node.agent.access_log import Entry
from cachewright.control.node.agent.tally import count_deliveries
from cachewright.control.protocol.reports import Report

DAY = 86_400
FEBRUARY = int(datetime(2026, 2, 1, tzinfo=UTC).timestamp())


def entry(ended, sent, seconds=0):
    return Entry(ended, "GET", "200", HOST, f"{HOST}/a", sent, None, None, "", "", "", False, "", 0, seconds)


def report(number, entries):
    return Report(stream="0" * 8, number=number, counts=[], delivered=count_deliveries(entries))


def p95(by_second, start, seconds):
    periods = Counter()
    for second, sent in by_second.items():
        periods[second // 300] += sent
    rates = sorted(periods[period] * 8 / 300 for period in range(start // 300, (start + seconds) // 300))
    return next(rate for place, rate in enumerate(rates, start=1) if place >= 0.95 * len(rates))


def test_days_months_and_percentiles_match_a_plain_count(stack):
    rig = Rig(stack).start()
    chance = random.Random(1)
    entries = [
        entry(FEBRUARY + chance.randrange(3 * DAY), chance.randrange(10**7), chance.choice([1, 7, 700]))
        for _ in range(2000)
    ]
    for number, start in enumerate(range(0, 2000, 500), start=1):
        for _ in range(2):  # As when the answer is lost.
            rig.agents[number % 2].call(
                "POST", "reports", report(number, entries[start : start + 500])
            ).raise_for_status()
        rig.start()
    by_second = Counter()
    for each in entries:
        by_second.update(dict.fromkeys(range(each.time - each.seconds, each.time), each.bytes / each.seconds))
    usage = rig.api.get(f"/v1/tenants/{HOST}/usage").json()
    assert (usage["requests"], usage["bytes"]) == (2000, sum(each.bytes for each in entries))
    days = {row["day"]: row for row in usage["days"]}
    for day in range(3):
        own = [each.bytes for each in entries if (each.time - FEBRUARY) // DAY == day]
        rate = pytest.approx(p95(by_second, FEBRUARY + day * DAY, DAY))
        name = f"2026-02-0{day + 1}"
        assert days[name] == {"day": name, "requests": len(own), "bytes": sum(own), "p95_bits_per_second": rate}
    assert usage["months"][-1]["p95_bits_per_second"] == pytest.approx(p95(by_second, FEBRUARY, 28 * DAY))
    assert usage["months"][-1]["p95_bits_per_second"] > 0


def test_thirteen_months_are_kept(stack):
    rig = Rig(stack).start()
    rig.a.call("POST", "reports", report(1, [entry(FEBRUARY + 10, 5)])).raise_for_status()
    for year, month, day, requests in ((2027, 3, 31, 1), (2027, 6, 1, 0)):
        rig.controller.store.forget(0, datetime(year, month, day, tzinfo=UTC).timestamp())
        assert rig.api.get(f"/v1/tenants/{HOST}/usage").json()["requests"] == requests


def test_an_earlier_agents_reports_are_billed_too(stack):
    rig = Rig(stack).start()
    rig.a.report(f"{HOST}/a").raise_for_status()
    assert rig.api.get(f"/v1/tenants/{HOST}/usage").json()["bytes"] == 50_000


def test_a_tenants_log_loses_no_line_when_it_is_renamed(nginx, tmp_path, stack):
    cache = OneCache(tmp_path / "a", stack)
    cache.deploy(f"host,origin,access_log\n{HOST},{{origin}},anonymous\n")
    log = tmp_path / f"a/logs/tenants/{HOST}.log"
    for number in range(3):
        cache.get(f"/{number}")
        until(lambda: log.exists() and log.read_text(), 5)
        assert json.loads(log.rename(f"{log}.rotated-{number}").read_text())["url"] == f"/{number}"


def test_it_equals_the_logs_though_the_controller_and_an_agent_are_killed(nginx, tmp_path, stack):
    system = System(tmp_path, stack, servers="ap", strategy="lru")
    system.edit("nodes.csv", "b,400kB", "b,0")
    (tmp_path / "tenants.csv").write_text(f"host,origin,access_log\n{HOST},{system.origin.address},address\n")
    system.origin.headers[""] = {"Cache-Control": "max-age=3600"}
    system.start_all()
    with system.load("a"):
        for name in ("controller", "a", "controller"):
            system.kill(name)
            for _ in range(2):
                assert system.get("a", "/big.mp4", {"Range": "bytes=5-2500000"}).status == 206
            assert system.get("a", "/absent", {"Cookie": "user=1"}).status == 404
            system.start(name)
    assert system.get("p", "/last").status == 200

    def totals(pattern):
        lines = [json.loads(line) for path in tmp_path.glob(pattern) for line in path.read_text().splitlines()]
        return len(lines), sum(int(line["bytes"]) for line in lines)

    def billed():
        usage = system.api.get(f"/v1/tenants/{HOST}/usage").json()
        return usage["stored"] and (usage["requests"], usage["bytes"])

    until(lambda: billed() == totals("*/logs/access.log") == totals(f"*/logs/tenants/{HOST}.log"))
    assert '"client":"127.0.0.1"' in (tmp_path / f"a/logs/tenants/{HOST}.log").read_text()
