"""The controller keeps a bounded history, and plans from it about as a replay of every request would."""

import shutil
import sqlite3
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from plain_replay import MONDAY

from cachewright import evaluate, load_scenario, plan, replay
from cachewright.control.controller.controller import Controller
from cachewright.control.controller.history import recorder
from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.plans.releases import Release
from cachewright.control.controller.store import Store
from cachewright.control.controller.web.status import status_of
from cachewright.control.protocol.reports import Report
from cachewright.settings.scenario_file import load_settings

DAY, SITES, SIZE = 86_400, "abc", 1000
SCENARIO = """topology = "links.csv"
origin = ["c"]
origin_cost = 5
capacity = "600kB"
agents = "agents.csv"
tenants = "tenants.csv"
key = "^/([^/]+)/"
fill_weight = 0
"""


class Network:
    def __init__(self, write, stack):
        write("links.csv", "source,target\na,b\nb,c\n")
        write("agents.csv", "node,address\na,8081\nb,8091\nc,8101\n")
        write("tenants.csv", "host,origin\ntv.example,127.0.0.1:9\n")
        write("scenario.toml", SCENARIO)
        self.stack, self.now, self.number = stack, MONDAY, 0

    def start(self, state="state", **keys):
        self.stack.close()
        deployment = read_deployment(load_settings(Path("scenario.toml"), keys))
        self.controller = Controller(Store(Path(state)), Rollout(deployment), 60, lambda: self.now)
        self.stack.callback(self.controller.store.close)
        return self.controller

    def report(self, requests):
        """A day at a time, with the clock at its end."""
        for (day, site), own in requests.group_by(pl.col("time") // DAY, "site", maintain_order=True):
            self.now, self.number = max(self.now, (day + 1) * DAY), self.number + 1
            counts = own.select("time", "bytes", url="item", requests=1).to_dicts()
            usage = [{"time": own["time"].min(), "host": "tv.example", "kind": "served", "bytes": 1, "fetched": 1}]
            self.controller.take_report(site, Report(stream="0" * 8, number=self.number, counts=counts, usage=usage))

    def pins(self):
        self.controller.replan(apply=True, reason="operator")
        return {(site, title.name) for title in self.controller.generation.titles for site in title.sources}


@pytest.fixture
def network(write):
    with ExitStack() as stack:
        yield Network(write, stack)


@pytest.fixture
def little_room(monkeypatch):
    for name in ("LEAST_ROOM", "MOST_ROOM"):
        monkeypatch.setattr(recorder, name, 12_000)


def viewing(days, each_day, seed=0, titles=400):
    """Titles of 20 files, in a different order of popularity at the site a."""
    chance, count = np.random.default_rng(seed), len(days) * each_day
    appeal = np.arange(1, titles + 1) ** -0.9
    title, site = chance.choice(titles, count, p=appeal / appeal.sum()), chance.choice(list(SITES), count)
    columns = {
        "time": MONDAY + chance.choice(days, count) * DAY + chance.integers(0, 1440, count) * 60.0,
        "site": site,
        "title": np.where(site == "a", title ^ 31, title),
        "file": chance.integers(0, 20, count),
    }
    item = pl.format("tv.example/t{}/{}.ts", "title", "file")
    return pl.DataFrame(columns).sort("time").select("time", "site", item=item, bytes=SIZE)


def one_offs(day, count, pattern):
    item = pl.format(pattern, pl.int_range(count) + day * count)
    return viewing([day], count, day).with_columns(item=item)


def cost_of(pins, requests):
    asked = requests["item"].str.extract("(.*)/").implode()
    placement = pl.DataFrame(list(pins), ["node", "item"], orient="row").filter(pl.col("item").is_in(asked))
    requests.write_parquet("coming.parquet")
    return evaluate(load_scenario("scenario.toml", logs="coming.parquet"), placement).cost


@pytest.mark.parametrize("forecast", ["claeys", "ema", "pooled"])
def test_a_plan_from_sums_is_as_good_as_one_from_every_request(network, little_room, forecast):
    # What was popular in the first days no longer is, and one day's logs are missing.
    early = viewing(range(3), 8000, 1).with_columns(pl.col("item").str.replace("/t", "/old"))
    requests = pl.concat([early, viewing([3, 4, 5, 6, 8, 9], 8000)])
    controller = network.start(strategy="proactive", forecast=forecast)
    network.report(requests)
    pins, history = network.pins(), controller.recorder.history(network.now, controller.deployment.sites)
    assert (history.sample.share < 0.3, len(history.summary.sums) < len(requests) / 3) == (True, True)
    assert history.summary.sums["bytes"].sum() == pytest.approx(len(requests) * SIZE, rel=0.001)
    assert "1 gap" in " ".join(controller.generation.notices)

    requests.write_parquet("past.parquet")
    exact = plan(load_scenario("scenario.toml", logs="past.parquet", forecast=forecast), "greedy").placement
    coming = viewing([10], 40_000, 2)
    assert cost_of(pins, coming) == pytest.approx(cost_of(exact.select("node", "item").rows(), coming), rel=0.02)
    assert {len(title.urls) for title in controller.generation.titles[:20]} == {20}


def test_the_predicted_costs_are_exact_until_a_sample_is_needed_and_then_near(network, monkeypatch):
    requests, errors = viewing(range(4), 15_000), []
    requests.write_parquet("past.parquet")
    exact = replay(load_scenario("scenario.toml", logs="past.parquet", warmup=0), "lru").strategies["cost"][0]
    for room in (60_000, 20_000):
        monkeypatch.setattr(recorder, "LEAST_ROOM", room)
        controller = network.start(str(room), strategy="lru")
        network.report(requests)
        controller.estimate_savings()
        cost = status_of(controller)["cost"]
        errors.append((cost["sample"] < 1, abs(cost["tenants"]["tv.example"]["lru"] / exact - 1)))
    # Only the order of requests within a minute is lost.
    assert errors == [(False, pytest.approx(0, abs=0.002)), (True, pytest.approx(0, abs=0.06))]


@pytest.mark.parametrize(("capacity", "learns"), [("1MB", True), ("100kB", False)])
def test_shadows_run_on_the_sample_unless_it_is_too_small(network, little_room, capacity, learns):
    controller = network.start(strategy="hybrid", reactive_share="adaptive", capacity=capacity)
    network.report(viewing(range(6), 8000))
    assert network.pins()
    # Steady demand is best pinned, and 0.41 is where it starts.
    assert (controller.generation.reactive_share < 0.41) == learns
    assert ("too small" not in " ".join(controller.generation.notices)) == learns


@pytest.mark.parametrize("strategy", ["auto", "cooperative"])
def test_a_release_is_pinned_under_heavy_traffic(network, little_room, strategy):
    controller = network.start(strategy=strategy)
    network.report(viewing(range(3), 8000))
    controller.announce(Release(time=network.now, files=[{"url": "tv.example/new/1.ts", "size": SIZE}]))
    assert ("a", "tv.example/new") in network.pins()
    assert controller.generation.cooperative


@pytest.mark.parametrize("pattern", ["tv.example/once{}/1.ts", "tv.example/t0/1.ts?token={}"])
def test_one_off_urls_neither_grow_the_state_nor_displace_titles(network, little_room, monkeypatch, pattern):
    monkeypatch.setattr(recorder, "MOST_FILES", 3000)
    monkeypatch.setattr(recorder, "HISTORY", 5)
    controller, sizes = network.start(strategy="proactive"), []
    for day in range(16):
        network.report(pl.concat([viewing([day], 3000, day, titles=32), one_offs(day, 5000, pattern)]))
        files = controller.recorder.history(network.now + 1, controller.deployment.sites).summary if day > 1 else None
        sizes.append(controller.store.rows("SELECT total(length(content)) FROM parts")[0][0])
    assert max(sizes[12:]) < 1.15 * max(sizes[5:9])
    assert len(files.files) <= 3000
    assert {f"tv.example/t{title}" for title in range(1, 32)} <= {title for _, title in network.pins()}


def test_a_catalogue_too_large_to_keep_loses_its_least_requested_titles(network, little_room, monkeypatch):
    monkeypatch.setattr(recorder, "MOST_FILES", 3000)
    controller = network.start(strategy="proactive")
    network.report(viewing(range(3), 20_000))
    controller.recorder.history(network.now, controller.deployment.sites)
    network.report(viewing([3], 400))  # It brings back a file or two of titles that were forgotten.
    network.pins()
    assert {len(title.urls) for title in controller.generation.titles[:30]} == {20}
    assert max(int(title.name.rpartition("/t")[2]) for title in controller.generation.titles[:30]) < 64


def test_the_sample_is_whole_again_after_a_burst(network, little_room):
    controller = network.start(strategy="lru")
    network.report(viewing([0], 40_000))
    assert controller.recorder.history(network.now, controller.deployment.sites).sample.share < 0.3
    for day in range(1, 40, 2):
        network.report(viewing([day], 30, day))
        history = controller.recorder.history(network.now, controller.deployment.sites)
    assert (history.sample.share, history.summary, len(history.sample.requests)) == (1, None, 18 * 30)


def test_sums_start_afresh_under_a_new_key(network, little_room):
    network.start(strategy="proactive")
    network.report(viewing(range(2), 12_000))
    assert ("b", "tv.example/t0") in network.pins()
    network.start(strategy="proactive", key="^/t([^/]+)/")
    assert not network.pins()
    network.report(viewing([2], 3000))
    assert ("b", "tv.example/0") in network.pins()
    assert len(network.controller.generation.titles[0].urls) == 20


def tables(path):
    with closing(sqlite3.connect(path)) as database:
        names = [name for (name,) in database.execute("SELECT name FROM sqlite_schema WHERE type = 'table'")]
        return {name: database.execute(f"SELECT * FROM {name}").fetchall() for name in names}


def test_a_releases_database_migrates_whole_after_a_backup():
    shutil.copytree(Path(__file__).parents[1] / "stored/1", ".", dirs_exist_ok=True)
    Path("state").mkdir()
    now = 1_772_500_020
    more = [
        (now - 60 * (1 + n % 900), "ab"[n % 2], f"tv.example/{n % 77}", 2, 200, 100, None, 1) for n in range(45_000)
    ]
    with closing(sqlite3.connect("state/controller.sqlite")) as database, database:
        database.executescript(Path("controller.sql").read_text())
        database.executemany("INSERT INTO demand VALUES (?, ?, ?, ?, ?, ?, ?, ?)", more)
    before = tables("state/controller.sqlite")
    controller = Controller(
        Store(Path("state")), Rollout(read_deployment(load_settings(Path("scenario.toml"), {}))), 60, lambda: now
    )
    with closing(controller.store):
        requests, after = (
            controller.recorder.history(now, controller.deployment.sites).sample.requests,
            tables("state/controller.sqlite"),
        )
        assert status_of(controller)["caches"]["b"]["hit_ratio"] == 0.5
    assert tables("state/controller.schema1.sqlite") == before
    assert Path("state/controller.schema1.sqlite").stat().st_mode & 0o077 == 0
    demand = [
        (time, cache, url, sent / count)
        for time, cache, url, count, sent, *_ in before.pop("demand")
        for _ in range(count)
    ]
    kept = requests.select(pl.col("time").dt.epoch("s") // 60 * 60, "site", "item", "bytes")
    assert sorted(kept.rows()) == sorted((time // 60 * 60, *rest) for time, *rest in demand)
    for name, rows in before.items():
        assert set(rows) <= {row[: len(rows[0])] for row in after[name]}, name


def test_a_running_controller_is_backed_up_and_restored(network, little_room, cli):
    controller, requests = network.start(strategy="proactive"), viewing(range(12), 3000)
    network.report(requests.head(3000))
    reporting = threading.Thread(target=network.report, args=[requests.slice(3000)])
    reporting.start()
    Path("restored").mkdir()
    run = cli("controller", "--state", "state", "--backup", "restored/controller.sqlite")
    reporting.join()
    restored = network.start("restored", strategy="proactive")
    counted = sum(cache["requests"] for cache in status_of(restored)["caches"].values())
    history = restored.recorder.history(network.now, restored.deployment.sites)
    kept = (history.sample.requests if history.summary is None else history.summary.sums)["bytes"].sum() / SIZE
    assert (run.code, restored.credentials.token_of("a"), counted >= 3000) == (
        0,
        controller.credentials.token_of("a"),
        True,
    )
    assert kept == pytest.approx(counted, rel=0.001)


@pytest.mark.parametrize(
    ("state", "copy", "said"),
    [
        ("none", "copy", "no none/controller.sqlite"),
        ("state", "state/controller.sqlite", "itself"),
        ("state", "a/b", "no folder a"),
    ],
)
def test_a_backup_that_cant_be_made_says_why(network, cli, state, copy, said):
    network.start()
    run = cli("controller", "--state", state, "--backup", copy)
    assert (run.code, said in run.err) == (2, True)
