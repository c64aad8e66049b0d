"""A real scheduler and worker processes, on loopback."""

import json
import subprocess
import sys
import time

import pytest
from distributed import Client
from plain_replay import RING, synthetic, write_trace
from reference import log_line, medium_problem

from cachewright import InputError, load_scenario, plan, replay
from cachewright.api.planning import run_plan
from cachewright.io.settings import Settings


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    processes = []

    def start(role, *flags):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--host", "127.0.0.1", "--no-dashboard"]
        flags = ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", folder / "scheduler.json", *flags]
        processes.append(subprocess.Popen([*command, *flags], cwd=folder, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", folder)
        deadline = time.monotonic() + 60
        while not (folder / "scheduler.json").exists() or not (folder / "scheduler.json").read_text().endswith("}"):
            assert time.monotonic() < deadline, "the scheduler didn't start"
            time.sleep(0.1)
        address = json.loads((folder / "scheduler.json").read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield address, client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def same(one, other):
    return one.placement.equals(other.placement) and (one.cost, one.lower_bound) == (other.cost, other.lower_bound)


def test_workers_read_the_logs(cluster, write):
    for site, step in (("a", 3), ("b", 5), ("c", 7)):
        write(
            f"logs/{site}.log", "".join(log_line(f"/{n * n % (9 * step)}", 10 + n % step) for n in range(300)) + "cut"
        )
    keys = {"logs": "logs", "topology": {"source": ["a", "b"], "target": ["b", "c"]}, "capacity": "20%"}
    here, there = plan(load_scenario(**keys)), plan(load_scenario(**keys, scheduler=cluster[0]))
    assert same(here, there)
    assert (there.summary()["input"]["kept"], there.summary()["input"]["skipped"]) == (900, {"unreadable line": 3})
    write("logs/b.log", "nonsense")
    with pytest.raises(InputError, match="no known log format"):
        plan(load_scenario(**keys, scheduler=cluster[0]))


def test_strategies_replay_on_the_workers(cluster):
    scenario = load_scenario(**RING, logs=write_trace(synthetic("steady", 6, 3000)), capacity=20)
    assert replay(scenario, scheduler=cluster[0]).timeline.equals(replay(scenario).timeline)


def test_regions_are_planned_on_the_workers(cluster):
    scenario = load_scenario(**RING, logs=write_trace(synthetic("steady", 6, 3000)), capacity=20, regions=2)
    assert same(plan(scenario), plan(scenario, scheduler=cluster[0]))


def test_the_plan_survives_the_death_of_a_worker(cluster):
    address, client, workers = cluster
    problem = medium_problem()
    assert same(plan(problem), plan(problem, scheduler=address))

    def kill_a_worker_that_holds_shards(progress):
        if progress.round == 3 and all(worker.poll() is None for worker in workers):
            held = client.run(lambda dask_worker: (len(dask_worker.data), __import__("os").getpid()))
            victim = next(worker for worker in workers if worker.pid == max(held.values())[1])
            victim.kill()
            victim.wait()

    survived = run_plan(problem, Settings.read({"scheduler": address}), 0, kill_a_worker_that_holds_shards)
    assert sum(worker.poll() is not None for worker in workers) == 1
    assert same(plan(problem), survived)
