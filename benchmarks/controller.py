"""A real controller, fed reports over HTTP, and an agent's reading of its log. Times are CPU seconds."""

import json
import os
import secrets
import ssl
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path

import httpx
import numpy as np
import polars as pl

from benchmarks.harness import SHARED, Row, cachewright, timed
from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agent.state import State
from cachewright.control.node.agent.uplink import Uplink
from cachewright.control.protocol.reports import REPORT_ROWS
from cachewright.lab.origin import free_ports

DAY, HOST, LENGTH = 86_400, "video.example", 2_000_000
CACHES, TITLES, FILES, RATE, SECONDS = 50, 100_000, 20, 100_000, 60
LOG_LINES = 400_000


class Running:
    def __init__(self, folder, process, api):
        self.folder, self._process, self.api = folder, process, api

    def cpu_seconds(self):
        fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def gigabytes(self):
        """At the peak."""
        return int(Path(f"/proc/{self._process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9

    def cost_of(self, work, *given):
        before = self.cpu_seconds()
        work(*given)
        return self.cpu_seconds() - before

    def token(self, cache):
        return (self.folder / (f"state/agents/{cache}.token" if cache else "state/operator.token")).read_text()

    def call(self, method, path, cache=None, headers=(), **options):
        headers = {"Authorization": f"Bearer {self.token(cache)}", "Content-Type": "application/json", **dict(headers)}
        response = self.api.request(method, f"/v1/{path}", headers=headers, **options)
        return response if response.status_code == httpx.codes.NOT_MODIFIED else response.raise_for_status()

    def wait_for(self, key, wanted=bool):
        while not wanted((status := self.call("GET", "status").json())[key]):
            if status["problem"]:
                sys.exit(status["problem"])
            time.sleep(2)
        return status

    def report(self, counts):
        """`counts` has time, site, url and requests."""
        counts = counts.with_columns(bytes=pl.col("requests") * LENGTH, size=LENGTH, offset=None, hits=0)
        for (cache,), own in counts.partition_by("site", as_dict=True, include_key=False).items():
            for part in own.iter_slices(REPORT_ROWS):
                hours = part.group_by(pl.col("time") // 3600 * 3600).agg(pl.sum("bytes"))
                usage = hours.with_columns(host=pl.lit(HOST), kind=pl.lit("served")).to_dicts()
                head = json.dumps({"stream": secrets.token_hex(8), "number": 1, "usage": usage})
                self.call("POST", "agent/reports", cache, content=f'{head[:-1]}, "counts": {part.write_json()}}}')


@contextmanager
def running(folder, *flags):
    [port] = free_ports(1)
    command = [sys.executable, "-m", "cachewright", "controller", "live.toml", "--listen", str(port), *flags]
    one_thread = os.environ | {"POLARS_MAX_THREADS": "1"}
    with (
        (folder / "controller.log").open("a") as log,
        subprocess.Popen([*command, "--silence", "inf"], cwd=folder, env=one_thread, stderr=log) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=None) as api,
    ):
        try:
            while process.poll() is None:
                with suppress(httpx.ConnectError):
                    api.get("/health")
                    break
                time.sleep(0.1)
            yield Running(folder, process, api)
        finally:
            process.kill()


def write_scenario(folder):
    nodes = pl.read_csv(folder / "nodes.csv")
    nodes.select("node", address=pl.int_range(pl.len()) * 3 + 8000).write_csv(folder / "agents.csv")
    (folder / "tenants.csv").write_text(f"host,origin\n{HOST},127.0.0.1:9\n")
    tables = "".join(f'{key} = "{key}.csv"\n' for key in ("nodes", "agents", "tenants"))
    keys = 'topology = "links.csv"\norigin = ["core"]\norigin_cost = 3\nkey = "^/([^/]+)/"\n'
    (folder / "live.toml").write_text(tables + keys)


def megabytes(folder):
    return sum(path.stat().st_size for path in folder.glob("state/controller.sqlite*")) / 1e6


def two_weeks(folder, views):
    """The requests; the disk, the memory and a replan's seconds; and the error in the status's cost of lru."""
    timed(sys.executable, SHARED / "bench/make_viewing.py", folder, "--views", views)
    write_scenario(folder)
    days = [pl.read_parquet(path) for path in sorted(folder.glob("logs/*"))]
    shift = (time.time() // DAY - days[-1]["time"].max() // DAY - 1) * DAY
    with running(folder) as controller:
        for day in days:
            minute = (pl.col("time") + shift) // 60 * 60
            controller.report(
                day.group_by(minute, "site", url="item", maintain_order=True)
                .len("requests")
                .cast({"requests": pl.Int64})
            )
        disk, memory = megabytes(folder), controller.gigabytes()
    with running(folder) as controller:
        cost = controller.wait_for("cost")["cost"]  # After this, nothing else runs beside the replans.
        seconds = min(controller.cost_of(controller.call, "POST", "generations") for _ in range(2))
        used = max(disk, megabytes(folder)), max(memory, controller.gigabytes()), seconds
    warmup = datetime.fromisoformat(cost["since"]).timestamp() - shift - days[0]["time"].min()
    flags = "--strategy", "lru", "--warmup", round(warmup), "--out", folder / "out", "--json"
    exact = cachewright("replay", folder / "scenario.toml", *flags).summary["strategies"]["lru"]["cost"]
    return sum(map(len, days)), used, f"{cost['lru'] / exact - 1:+.1%} from {cost['sample']:.1%} of the URLs"


def ten_times(scratch):
    runs = (two_weeks(scratch / str(views), views) for views in (7_500, 75_000))
    (few, many), (before, after), errors = zip(*runs, strict=True)
    for what, unit, low, high in zip(("disk", "memory", "replan"), ("MB", "GB", "s"), before, after, strict=True):
        name = f"Controller, 13 caches, {many / 1e6:.1f}M requests: {what}"
        yield Row(name, f"{high:.3g} {unit}", f"With {few / 1e6:.1f}M requests: {low:.3g} {unit}")
    yield Row("Both: the error in the status's cost of `lru`", ", and ".join(errors), "A replay of every request")


def traffic(chance, start, seconds, rows):
    """Counts that add up to RATE. A tenth are for one-off URLs, which fill the room for files."""
    appeal, one_off = np.arange(1, TITLES + 1) ** -0.8, chance.random(rows) < 0.1
    columns = {
        "time": (start + np.sort(chance.random(rows)) * seconds) // 60 * 60,
        "site": chance.integers(1, CACHES, rows),
        "title": np.where(
            one_off, chance.integers(10**12, size=rows), chance.choice(TITLES, rows, p=appeal / appeal.sum())
        ),
        "file": chance.integers(0, FILES, rows),
    }
    url = pl.format(HOST + "/t{}/{}.m4s", "title", "file")
    requests = np.where(one_off, 1, round((RATE * seconds - one_off.sum()) / (~one_off).sum()))
    return pl.DataFrame(columns).select("time", site=pl.format("n{}", "site"), url=url, requests=requests)


def large(folder):
    folder.mkdir()
    parents = {f"n{node}": "core" if node < 8 else f"n{1 + node % 7}" for node in range(1, CACHES)}
    (folder / "links.csv").write_text("source,target\n" + "".join(f"{a},{b}\n" for a, b in parents.items()))
    rows = "".join(f"{node},200GB,{parent}\n" for node, parent in {"core": "", **parents}.items())
    (folder / "nodes.csv").write_text("node,capacity,parent\n" + rows)
    write_scenario(folder)
    name, chance = f"Controller, {CACHES} caches, {TITLES:,} titles of {FILES} files", np.random.default_rng(0)
    now = time.time() - 2 * SECONDS
    with running(folder) as controller:
        for age in range(14, 0, -1):  # Enough rows to fill the room that each day has.
            controller.report(traffic(chance, now - age * DAY, DAY, 2_500_000 // age))
        polls = (traffic(chance, now + second, 5, 5 * RATE) for second in range(0, SECONDS, 5))
        load = sum(controller.cost_of(controller.report, counts) for counts in polls) / SECONDS
        yield Row(f"{name}: {RATE:,} requests a second, each a row", f"{load:.2f} cores")
        yield agent(controller)
        memory, generation = controller.gigabytes(), controller.wait_for("generation")["generation"]
    for strategy, flags in (("hybrid", ["--forecast", "pooled"]), ("auto", [])):
        with running(folder, "--strategy", strategy, *flags) as controller:
            seconds = controller.cost_of(controller.wait_for, "generation", generation.__lt__)
            yield Row(f"The same: a replan by {strategy}", f"{seconds:.0f} s")
            status = controller.wait_for("cost")
            generation = status["generation"]
            if strategy == "hybrid":
                yield routes(controller, list(parents))
            memory = max(memory, controller.gigabytes())
    yield Row("The same: memory", f"{memory:.1f} GB, and {megabytes(folder):.0f} MB of disk")
    verdict = "too few for the shadows" if "too small" in " ".join(status["warnings"]) else "enough for the shadows"
    yield Row("The same: the sample", f"{status['cost']['sample']:.4%} of the URLs, {verdict}")


def routes(controller, caches):
    versions, lengths = {}, []

    def fetch(cache):
        headers = {"A-IM": "changes", "Cachewright-Protocol": "3", "If-None-Match": versions.get(cache, "")}
        response = controller.call("GET", "agent/orders", cache, headers)
        versions[cache] = response.headers.get("ETag", versions.get(cache))
        lengths.append(len(response.content))
        return response

    def one_round(lacking):
        for cache in caches:
            controller.call("PUT", "agent/status", cache, json={"serving": True, "held": pins[cache][lacking:]})
            fetch(cache)

    pins = {cache: [pin["title"] for pin in fetch(cache).json()["pins"]] for cache in caches}
    one_round(20)
    one_round(10)
    seconds = controller.cost_of(one_round, 0)
    whole, changes = np.mean(lengths[: len(caches)]), np.mean(lengths[-len(caches) :])
    measured = f"{seconds:.1f} s for all; {changes / 1e3:.0f} kB each"
    beside = f"Whole orders: {whole / 1e3:,.0f} kB each"
    return Row("The same: new orders after each cache has loaded ten pins", measured, beside)


def agent(controller):
    (logs := controller.folder / "agent/logs").mkdir(parents=True)
    asked = traffic(np.random.default_rng(1), time.time() - 60, 20, LOG_LINES)
    fields = dict.fromkeys(("content_range", "request_id", "slices", "bypass", "by_origin"), "")
    fields |= {"method": "GET", "host": HOST, "status": "200", "cache_status": "HIT", "from": "reactive-1"}
    fields |= {"bytes": str(LENGTH), "content_length": str(LENGTH), "id": "4711.123456.12"}
    lines = asked.select(pl.col("time").cast(pl.String), pl.col("url").str.strip_prefix(HOST))
    lines.with_columns(**{name: pl.lit(value) for name, value in fields.items()}).write_ndjson(logs / "access.log")
    trust, url = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), str(controller.api.base_url)
    with (
        closing(State(logs.parent)) as state,
        closing(Uplink(url, lambda: controller.token("core"), state, AccessLog(logs), trust)) as uplink,
    ):
        before = time.process_time()
        uplink.report_demand(1 << 20, time.time())
        load = (time.process_time() - before) * 20_000 / LOG_LINES
    assert controller.call("GET", "status").json()["caches"]["core"]["requests"] == LOG_LINES
    return Row("Agent: 20,000 log lines a second, read and reported", f"{load:.2f} cores")


def run(scratch):
    yield from ten_times(scratch)
    yield from large(scratch / "large")
