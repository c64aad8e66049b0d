"""A real scheduler and worker processes, on loopback."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import polars as pl
import pytest
from demand_table import in_parts, write_table
from distributed import Client
from plain_replay import RING, synthetic, write_trace
from reference import log_line, medium_problem

from cachewright import InputError, load_scenario, plan, replay
from cachewright.api.planning import run_plan
from cachewright.api.replaying import run_replay
from cachewright.scenario import demand_parts, part_planning
from cachewright.settings.model import Settings


class Cluster(NamedTuple):
    address: str
    client: Client
    workers: list[subprocess.Popen]
    add_worker: Callable[[], None]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    schedulers, workers = [], []

    def start(role, *flags):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--host", "127.0.0.1", "--no-dashboard"]
        flags = ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", folder / "scheduler.json", *flags]
        return subprocess.Popen([*command, *flags], cwd=folder, stderr=subprocess.DEVNULL)

    def add_worker():
        workers.append(start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", folder))

    try:
        schedulers.append(start("scheduler", "--port", "0"))
        for _ in range(2):
            add_worker()
        deadline = time.monotonic() + 60
        while not (folder / "scheduler.json").exists() or not (folder / "scheduler.json").read_text().endswith("}"):
            assert time.monotonic() < deadline, "the scheduler didn't start"
            time.sleep(0.1)
        address = json.loads((folder / "scheduler.json").read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield Cluster(address, client, workers, add_worker)
    finally:
        for process in (*schedulers, *workers):
            process.kill()
            process.wait()


@pytest.fixture
def table(monkeypatch):
    return write_table(monkeypatch)


def same(one, other):
    return one.placement.equals(other.placement) and (one.cost, one.lower_bound) == (other.cost, other.lower_bound)


def test_workers_read_the_logs(cluster, write):
    for site, step in (("a", 3), ("b", 5), ("c", 7)):
        write(
            f"logs/{site}.log", "".join(log_line(f"/{n * n % (9 * step)}", 10 + n % step) for n in range(300)) + "cut"
        )
    keys = {"logs": "logs", "topology": {"source": ["a", "b"], "target": ["b", "c"]}, "capacity": "20%"}
    here, there = plan(load_scenario(**keys)), plan(load_scenario(**keys, scheduler=cluster.address))
    assert same(here, there)
    assert (there.summary()["input"]["kept"], there.summary()["input"]["skipped"]) == (900, {"unreadable line": 3})
    write("logs/b.log", "nonsense")
    with pytest.raises(InputError, match="no known log format"):
        plan(load_scenario(**keys, scheduler=cluster.address))


def test_strategies_replay_on_the_workers(cluster):
    scenario = load_scenario(**RING, logs=write_trace(synthetic("steady", 6, 3000)), capacity=20)
    assert replay(scenario, scheduler=cluster.address).timeline.equals(replay(scenario).timeline)


def test_regions_are_planned_on_the_workers(cluster):
    scenario = load_scenario(**RING, logs=write_trace(synthetic("steady", 6, 3000)), capacity=20, regions=2)
    assert same(plan(scenario), plan(scenario, scheduler=cluster.address))


@pytest.fixture
def daily_logs():
    trace = pl.read_csv(write_trace(synthetic("steady", 6, 6000)))
    Path("days").mkdir()
    for day, rows in enumerate(trace.iter_slices(1000)):
        rows.write_csv(f"days/{day}.csv")
    return {**RING, "logs": "days", "capacity": 40, "sample": 0.5, "strategy": "lru"}


def test_workers_thin_the_logs_for_ingest(cluster, cli, daily_logs):
    assert cli("ingest", "days", "--sample", 0.5, "--out", "here.parquet").code == 0
    assert cli("ingest", "days", "--sample", 0.5, "--out", "there.parquet", "--scheduler", cluster.address).code == 0
    assert pl.read_parquet("there.parquet").equals(pl.read_parquet("here.parquet"))
    assert pl.read_parquet_metadata("there.parquet") == pl.read_parquet_metadata("here.parquet")


def test_a_table_that_the_workers_lack_is_read_here(cluster, table, monkeypatch):
    seen = demand_parts.large_table(load_scenario(**table)._settings.demand)
    monkeypatch.setattr(part_planning, "large_table", lambda source: seen._replace(path=Path("/no/such.parquet")))
    there = plan(load_scenario(**table), scheduler=cluster.address)
    assert same(there, plan(load_scenario(**table)))
    assert "a worker doesn't have it at /no/such.parquet" in str(there.summary()["notices"])


def test_a_bad_row_of_a_part_is_named(cluster, table):
    rows = pl.read_parquet("demand.parquet")
    rows.with_columns(site=rows["site"].scatter(5432, "nowhere")).write_parquet("demand.parquet")
    with pytest.raises(InputError, match=r"demand.parquet, row 5433: site .nowhere"):
        plan(load_scenario(**table), scheduler=cluster.address)


def kill_the_busiest(cluster):
    _, client, workers, _ = cluster
    held = client.run(lambda dask_worker: (len(dask_worker.data), __import__("os").getpid()))
    victim = next(worker for worker in workers if worker.pid == max(held.values())[1])
    victim.kill()
    victim.wait()


@contextmanager
def one_death(cluster):
    """Yields what kills a worker that holds results, the first time that it is called."""
    kill = cache(lambda: kill_the_busiest(cluster))
    yield kill
    assert kill.cache_info().currsize
    cluster.add_worker()
    cluster.client.wait_for_workers(2, timeout=60)


def test_the_plan_survives_the_death_of_a_worker(cluster):
    problem = medium_problem()
    assert same(plan(problem), plan(problem, scheduler=cluster.address))
    with one_death(cluster) as kill:
        survived = run_plan(
            problem, Settings.read({"scheduler": cluster.address}), 0, lambda now: now.round == 3 and kill()
        )
    assert same(plan(problem), survived)


def test_a_plan_in_parts_survives_the_death_of_a_worker(cluster, table):
    scenario = load_scenario(**table, scheduler=cluster.address)
    with one_death(cluster) as kill:
        survived = run_plan(scenario, scenario._settings, 0, lambda now: now.round == 3 and kill())
    assert survived.summary()["stats"]["parts"] == 3
    assert "_inputs" not in vars(scenario)  # This process never read the table.
    assert same(survived, in_parts(scenario))


@pytest.mark.parametrize("step", ["reading", "replaying"])
def test_a_sample_survives_the_death_of_a_worker(cluster, daily_logs, step):
    scenario = load_scenario(**daily_logs, scheduler=cluster.address)
    with one_death(cluster) as kill:
        scenario._on_read = lambda share: step == "reading" and kill()
        survived = run_replay(scenario, scenario._settings, 0, lambda share: kill())
    assert survived.summary()["strategies"] == replay(load_scenario(**daily_logs)).summary()["strategies"]
