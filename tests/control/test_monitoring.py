"""What the person on call sees: the status, the metrics, the alerts and the dashboard."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from controller_rig import DISK, Rig
from prometheus_client.parser import text_string_to_metric_families

from cachewright.control.controller.fleet.origins import RecentResponses
from cachewright.control.protocol.reports import HostCounters, Report

MANUAL = (Path(__file__).parents[2] / "docs/monitoring.md").read_text()
FAILED = DISK.model_copy(update={"path": "/srv/2", "state": "failed", "problem": "It is no longer mounted."})
COUNTERS = HostCounters(
    to_viewers={"by_class": {"2xx": 9, "5xx": 1}, "first_byte": (4, 3, 0, 2, 0, 1), "first_byte_seconds": 8.5},
    from_origin={"by_class": {"2xx": 2, "capped": 1}, "first_byte": (0, 0, 0, 2, 0, 0), "first_byte_seconds": 1.5},
    unstored={"disk": 2},
)
VIEWERS = 'cachewright_responses_total{cache="a",tenant="t",class="%s"}'
ORIGIN = 'cachewright_origin_responses_total{cache="a",tenant="t",origin="o",class="%s"}'
WAITS = 'cachewright_origin_first_byte_seconds_bucket{cache="a",tenant="t",origin="o",le="%s"}'
UNSTORED = 'cachewright_unstored_total{cache="a",tenant="t",reason="space"}'
EXPIRY = 'cachewright_certificate_expiry_timestamp_seconds{host="t"}'
SILENT, TROUBLED = (f'cachewright_cache_{state}{{cache="a"}}' for state in ("silent", "troubled"))


def gauge(series, firing=1, quiet=0):
    return {series: firing}, {series: quiet}


def shares(series, kind, firing, quiet):
    """Of 600 a minute. It is also quiet when all fail, but they are very few."""
    cases = [(firing, 600), (quiet, 600), (1, 1)]
    return [{series % kind: failed, series % "2xx": total - failed} for failed, total in cases]


def waits(slow):
    return {WAITS % "0.25": 0, WAITS % "1.0": 100 - slow, WAITS % "5.0": 100, WAITS % "+Inf": 100}


# By alert: the series under which it fires, then those under which it doesn't. Counters rise by the minute.
CASES = {
    "CachewrightCacheSilent": gauge(SILENT),
    "CachewrightCacheTroubled": [{TROUBLED: 1, SILENT: 0}, {TROUBLED: 0, SILENT: 0}, {TROUBLED: 1, SILENT: 1}],
    "CachewrightDiskFailed": gauge('cachewright_disk_failed{cache="a",disk="/srv/1"}'),
    "CachewrightDiskFull": gauge('cachewright_disk_full{cache="a",disk="/srv/1"}'),
    "CachewrightMissesUnstored": gauge(UNSTORED, 60, 1),
    "CachewrightViewerErrors": shares(VIEWERS, "5xx", 18, 6),
    "CachewrightPurgeStuck": gauge("cachewright_oldest_purge_seconds", 400, 2),
    "CachewrightOriginErrors": shares(ORIGIN, "none", 90, 30),
    "CachewrightOriginRefuses": shares(ORIGIN, "4xx", 600, 200),
    "CachewrightOriginSlow": [waits(15), waits(5)],
    "CachewrightOriginCapped": gauge(ORIGIN % "capped", 5, 0),
    "CachewrightControllerDown": gauge('up{job="cachewright"}', 0, 1),
    "CachewrightControllerCantStore": gauge("cachewright_storage_failed"),
    "CachewrightReplanFailed": gauge("cachewright_replan_failed"),
    "CachewrightClockJumped": gauge("cachewright_clock_jumped"),
    "CachewrightCertificateExpiring": gauge(EXPIRY, 13 * 86400, 15 * 86400),
    "CachewrightRestored": gauge("cachewright_restored"),
}


@pytest.fixture
def rig(stack):
    rig = Rig(stack).start()
    rig.a.tell(disks=[DISK, FAILED], counters={"tv.example": COUNTERS})
    return rig


@pytest.fixture
def shipped(cli):
    assert cli("controller", "--monitoring", "shipped").code == 0
    return Path("shipped")


@pytest.fixture
def promtool():
    if not shutil.which("promtool"):
        pytest.skip("needs the system package prometheus")

    def promtool(*words):
        run = subprocess.run(["promtool", *words], capture_output=True, text=True, check=False)
        assert run.returncode == 0, run.stdout + run.stderr

    return promtool


def rules(shipped):
    return [rule for group in yaml.safe_load((shipped / "alerts.yml").read_text())["groups"] for rule in group["rules"]]


def queries(shipped):
    panels = json.loads((shipped / "dashboard.json").read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel["targets"]]


def samples(rig):
    return [sample for family in text_string_to_metric_families(rig.metrics()) for sample in family.samples]


def origin_counts(**by_class):
    return {"tv.example": HostCounters(from_origin={"by_class": {kind.strip("_"): n for kind, n in by_class.items()}})}


def test_the_status_has_disks_and_responses(rig):
    row = rig.status()["caches"]["a"]
    assert row["disks"][0] == {
        "path": "/srv/1",
        "state": "ok",
        "used": 5e9,
        "size": 8e9,
        "files": 2500,
        "problem": None,
    }
    assert row["warnings"] == ["The disk /srv/2 has failed: It is no longer mounted."]
    assert [own["responses"] for own in row["tenants"].values()] == [{"2xx": 9, "5xx": 1}, {}]
    page = rig.api.get("/").text
    assert [text in page for text in ("/srv/1", "no longer mounted", "5xx: 1")] == [True] * 3


def test_the_metrics_by_tenant_origin_and_disk(rig):
    def values(name, label):
        return {each.labels[label]: each.value for each in found if each.name == f"cachewright_{name}"}

    found = samples(rig)
    assert values("responses_total", "class") == {"2xx": 9, "3xx": 0, "4xx": 0, "5xx": 1}
    assert values("first_byte_seconds_bucket", "le") == {
        "0.01": 4,
        "0.05": 7,
        "0.25": 7,
        "1.0": 9,
        "5.0": 9,
        "+Inf": 10,
    }
    assert values("origin_first_byte_seconds_sum", "origin") == {"127.0.0.1:9": 1.5}
    assert values("origin_responses_total", "class")["capped"] == 1
    assert values("unstored_total", "reason") == {"space": 0, "disk": 2}
    assert values("disk_failed", "disk") == {"/srv/1": 0, "/srv/2": 1}
    assert values("cache_silent", "cache") == {"a": 0, "b": 1, "c": 1}


def test_counters_arent_stored_but_a_disks_state_is(rig):
    def changes():
        return rig.controller.store.rows("SELECT total_changes()")

    before = changes()
    rig.a.tell(disks=[DISK.model_copy(update={"used": 6e9, "files": 1}), FAILED], counters=origin_counts(_2xx=99))
    assert changes() == before
    rig.a.tell(disks=[FAILED])
    assert [disk["path"] for disk in rig.start().status()["caches"]["a"]["disks"]] == ["/srv/2"]


def test_the_status_warns_of_an_origin_that_mostly_refuses(rig):
    rig.a.tell(counters=origin_counts(_2xx=20, _4xx=20, capped=50))
    assert rig.warnings() == ""
    rig.b.tell(counters=origin_counts(_4xx=5, none=1))
    assert rig.warnings() == (
        "The origin of tv.example, 127.0.0.1:9, fails: of 46 fetches in the last 5 minutes, "
        "25 got a 4xx, 1 got no answer."
    )


def test_only_recent_responses_count_and_a_restart_loses_none():
    recent = RecentResponses()
    recent.add({}, origin_counts(_2xx=1000), 0)
    recent.add(origin_counts(_2xx=1000), origin_counts(_2xx=1001, _4xx=7), 600)
    recent.add(origin_counts(_2xx=1001, _4xx=7), origin_counts(_4xx=9), 660)
    assert (recent.by_host(700), recent.by_host(1100)) == ({"tv.example": {"2xx": 1, "4xx": 16}}, {})


def test_each_alert_fires_and_is_quiet(shipped, promtool):
    promtool("check", "rules", "--lint-fatal", shipped / "alerts.yml")
    assert [rule["alert"] for rule in rules(shipped)] == list(CASES)
    tests = []
    for alert, cases in CASES.items():
        for place, case in enumerate(cases):
            series = [
                {"series": name, "values": f"0+{value}x20" if re.search("_total|_bucket", name) else f"{value}x20"}
                for name, value in case.items()
            ]
            firing = f'count(ALERTS{{alertname="{alert}", alertstate="firing"}}) or vector(0)'
            check = {"expr": firing, "eval_time": "20m", "exp_samples": [{"labels": "{}", "value": int(place == 0)}]}
            tests.append(
                {"name": f"{alert} {place}", "interval": "1m", "input_series": series, "promql_expr_test": [check]}
            )
    (shipped / "tests.yml").write_text(yaml.safe_dump({"rule_files": ["alerts.yml"], "tests": tests}))
    promtool("test", "rules", shipped / "tests.yml")


def test_the_dashboards_queries_parse(shipped, promtool):
    recorded = [
        {"record": f"panel{number}", "expr": query.replace("$__rate_interval", "5m")}
        for number, query in enumerate(queries(shipped))
    ]
    Path("panels.yml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": recorded}]}))
    promtool("check", "rules", "panels.yml")


def test_the_rules_and_the_dashboard_name_only_what_is_exported(shipped, rig):
    rig.c.tell(certificate_expires=4e9)
    usage = {"time": 60, "host": "tv.example", "kind": "bypass", "detail": "cookie", "requests": 1}
    rig.controller.take_report("a", Report(stream="0" * 8, number=1, counts=[], usage=[usage]))
    labels = {sample.name: {"job", *sample.labels} for sample in samples(rig)} | {"up": {"job"}}
    for query in (*queries(shipped), *(rule["expr"] for rule in rules(shipped))):
        used = re.findall(r"(\w+)[=!][=~]?\"", query) + re.findall(r"\w+", " ".join(re.findall(r"by (\(.*?\))", query)))
        for name in re.findall(r"cachewright_\w+|\bup\b", query):
            assert set(used) <= labels[name], query
    assert set(re.findall(r"cachewright_\w+", (shipped / "dashboard.json").read_text())) <= labels.keys()


def test_the_manual_has_each_alert_and_each_metric(shipped, rig):
    assert set(re.findall(r"^### (Cachewright\w+)\n\n\w", MANUAL, re.MULTILINE)) == {
        rule["alert"] for rule in rules(shipped)
    }
    exported = re.findall(r"^# TYPE cachewright_(\w+)", rig.metrics(), re.MULTILINE)
    assert [name for name in exported if f"`{name}`" not in MANUAL] == []
