"""Real caches: pinned hits beside plain nginx, a large generation, and with FULL=1 the lab on whole traces."""

import os
import re
import shutil
import statistics
import subprocess
import time
from contextlib import ExitStack

from benchmarks.harness import SHARED, Row, cachewright

HOST, TITLES = "tv.example", 100_000
PLAIN = """user {user}; worker_processes auto; pid nginx.pid; daemon off; events {{ worker_connections 4096; }}
http {{ access_log access.log combined buffer=64k flush=1s; sendfile on; keepalive_requests 100000;
client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
server {{ listen 127.0.0.1:{port}; root files; }} }}"""


def rate(port, path):
    command = ["wrk", "-t1", "-c32", "-d3s", "-H", f"Host: {HOST}", f"http://127.0.0.1:{port}{path}"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in output
    return float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1])


def measure(scratch):
    import getpass
    import ssl

    from cachewright.control.agent.agent import Agent, Pace
    from cachewright.control.controller.controller import Controller
    from cachewright.control.controller.deployment import read_deployment
    from cachewright.control.controller.generation import Title
    from cachewright.control.controller.serving import serving
    from cachewright.control.lab.origin import free_ports
    from cachewright.control.nginx.config import Local
    from cachewright.control.nginx.process import find_nginx
    from cachewright.control.protocol import Status
    from cachewright.io.settings import Settings

    plain, client, inner, *peers = free_ports(5)
    files = {"/vod/large/1.ts": 2_000_000, "/vod/small/1.ts": 20_000}
    for path, size in files.items():
        (scratch / f"files{path}").parent.mkdir(parents=True)
        (scratch / f"files{path}").write_bytes(os.urandom(size))
    (scratch / "nginx.conf").write_text(PLAIN.format(user=getpass.getuser(), port=plain))
    keys = {
        "topology": {"source": ["a"], "target": ["b"]},
        "agents": {"node": ["a", "b"], "address": peers},
        "tenants": {"host": [HOST], "origin": [f"127.0.0.1:{plain}"]},
        **{"capacity": "10GB", "origin_cost": 9, "auth": "public", "key": "^/vod/([^/]+)/"},
    }
    with ExitStack() as stack:
        server = stack.enter_context(
            subprocess.Popen([find_nginx(), "-p", scratch, "-e", "error.log", "-c", "nginx.conf"])
        )
        stack.callback(server.terminate)
        controller = Controller(read_deployment(Settings.read(keys)), scratch / "controller", 600)
        url, local = stack.enter_context(serving(controller, "127.0.0.1:0")), Local(f"127.0.0.1:{client}", inner, "")
        agent = Agent(scratch / "a", url, controller.tokens["a"], local, Pace(0), ssl.create_default_context())
        agent.round()
        stack.callback(lambda: os.kill(agent.nginx.pid(), 15))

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
        agent.round()
        names = [f"title-{number}" for number in range(TITLES)]
        number, started = publish(names, "b"), time.perf_counter()
        controller.apply(number)
        controller.take_status("b", Status(serving=True, held=[f"{HOST}/{name}" for name in names]))
        agent.round()
        seconds = time.perf_counter() - started
        assert (agent.status().generation, len(agent.orders.routes), agent.problems) == (number, TITLES, {})
        yield Row(f"A generation of {TITLES:,} titles, until nginx serves it", f"{seconds:.1f} s", "< 5 s", seconds < 5)
        started = time.perf_counter()
        controller.drain("b", drained=True)
        agent.round()
        assert not agent.orders.routes
        yield Row("Draining the cache that holds them", f"{time.perf_counter() - started:.1f} s")
        controller.drain("b", drained=False)
        agent.round()
        for path, size in files.items():
            share = statistics.median(rate(client, path) / rate(plain, path) for _ in range(3))
            yield Row(
                f"Pinned hits on a file of {size / 1e6:g} MB, by wrk",
                f"{share:.2f}× plain nginx",
                "≥ 0.85×",
                share >= 0.85,
            )


def labs(scratch):
    movies = SHARED / "data/traces/movies"
    (scratch / "nodes.csv").write_text((movies / "nodes.csv").read_text().replace(",20", ",300"))
    hybrid = [movies / "scenario.toml", "--nodes", scratch / "nodes.csv", "--routing", "proxy", "--strategy", "hybrid"]
    for what, flags in (("MovieTweetings, `hybrid`, caches of 300", hybrid), ("the demo, `auto`", [])):
        ours = cachewright("lab", *flags, "--out", scratch / "lab", "--json")
        measured, predicted, errors = (ours.summary[key] for key in ("measured", "predicted", "errors"))
        hits, cost = measured["hit_ratio"] - predicted["hit_ratio"], measured["cost"] / predicted["cost"] - 1
        text = f"hit ratio {hits:+.3f}, cost {cost:+.1%}, {errors} errors, {ours.seconds / 60:.0f} minutes"
        yield Row(
            f"`lab` against the replay: {what}",
            text,
            "± 0.02, ± 3%, none",
            abs(hits) <= 0.02 and abs(cost) <= 0.03 and not errors,
        )


def run(scratch):
    if shutil.which("wrk"):
        yield from measure(scratch)
        yield from labs(scratch) if os.environ.get("FULL") else ()
