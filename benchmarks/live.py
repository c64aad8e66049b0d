"""Real caches: pinned hits beside plain nginx, a large generation, and with FULL=1 the lab."""

import os
import re
import shutil
import statistics
import subprocess
import time
from contextlib import ExitStack

from benchmarks.harness import SHARED, Row, cachewright
from benchmarks.servers import our_cache, plain_nginx
from cachewright.control.controller.plans.generation import Title
from cachewright.control.protocol.reports import Status

HOST, TITLES = "tv.example", 100_000
PLAIN = "Plain nginx, serving the file from its disk"
NEW_URLS = """local run, count = os.time(), 0
request = function()
    count = count + 1
    return wrk.format(nil, wrk.path .. run .. "-" .. count % 97 .. "/" .. count)
end"""


def miss_rate(port, folder, scratch):
    (scratch / "new.lua").write_text(NEW_URLS)
    return rate(port, f"/{folder}/", ["-c8", "-s", scratch / "new.lua"])


def rate(port, path, options=("-c32",), host=HOST, tls=False):
    command = [
        "wrk",
        "-t1",
        *options,
        "-d3s",
        "-H",
        f"Host: {host}",
        f"{'https' if tls else 'http'}://127.0.0.1:{port}{path}",
    ]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in output
    return float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1])


def measure(scratch):
    files = {"/vod/large/1.ts": 2_000_000, "/vod/small/1.ts": 20_000}
    for path, size in files.items():
        (scratch / f"files{path}").parent.mkdir(parents=True)
        (scratch / f"files{path}").write_bytes(os.urandom(size))
    with ExitStack() as stack:
        plain = plain_nginx(stack, scratch, "root files; expires 1d;")
        controller, agent, client = our_cache(stack, scratch, HOST, plain, key="^/vod/([^/]+)/")

        def publish(names, at):
            titles = [
                Title(name=f"{HOST}/{name}", item=name, urls=(f"{HOST}/vod/{name}/1.ts",), size=1, sources={at: None})
                for name in names
            ]
            generation = controller.generation.model_copy(
                update={"titles": (*controller.generation.titles, *titles), "reactive": {"a": {}, "b": {}}}
            )
            return controller.store.add_generation(generation, 0, 0, "benchmark")

        controller.apply(publish(["large", "small"], "a"))
        while agent.round() or agent.problems.by_part():  # Its manager may be starting.
            pass
        names = [f"title-{number}" for number in range(TITLES)]
        number, started = publish(names, "b"), time.perf_counter()
        controller.apply(number)
        controller.take_status("b", Status(serving=True, held=[f"{HOST}/{name}" for name in names]))
        agent.round()
        seconds = time.perf_counter() - started
        orders = agent.serving.orders
        assert (orders.generation, len(orders.routes), agent.problems.by_part()) == (number, TITLES, {})
        yield Row(f"A generation of {TITLES:,} titles, until nginx serves it", f"{seconds:.1f} s")
        started = time.perf_counter()
        controller.drain("b", drained=True)
        agent.round()
        assert not agent.serving.orders.routes
        yield Row("Draining the cache that holds them", f"{time.perf_counter() - started:.1f} s")
        controller.drain("b", drained=False)
        agent.round()
        for path, size in files.items():
            share = statistics.median(rate(client, path) / rate(plain, path) for _ in range(3))
            yield Row(f"Pinned hits on a file of {size / 1e6:g} MB", f"{share:.2f}× the rate", PLAIN)


def labs(scratch):
    movies = SHARED / "data/traces/movies"
    (scratch / "nodes.csv").write_text((movies / "nodes.csv").read_text().replace(",20", ",300"))
    hybrid = [movies / "scenario.toml", "--nodes", scratch / "nodes.csv", "--routing", "proxy", "--strategy", "hybrid"]
    cooperative = ["--routing", "proxy", "--strategy", "cooperative"]
    runs = {
        "MovieTweetings, `hybrid`, caches of 300": hybrid,
        "the demo, `auto`": [],
        "the demo, `cooperative`": cooperative,
        "MovieTweetings, `cooperative`": [movies / "scenario.toml", *cooperative],
    }
    for what, flags in runs.items():
        ours = cachewright("lab", *flags, "--out", scratch / "lab", "--json")
        measured, predicted, errors = (ours.summary[key] for key in ("measured", "predicted", "errors"))
        cost, minutes = measured["cost"] / predicted["cost"], ours.seconds / 60
        text = f"hit ratio {measured['hit_ratio']:.3f}, {cost:.3f}× the cost, {errors} errors, {minutes:.0f} minutes"
        yield Row(f"`lab` on {what}", text, f"The replay: hit ratio {predicted['hit_ratio']:.3f}")


def run(scratch):
    if shutil.which("wrk"):
        yield from measure(scratch)
        yield from labs(scratch) if os.environ.get("FULL") else ()
