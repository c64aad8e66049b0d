import http.client
import os
import socket
import sqlite3
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import polars as pl
import pytest
from live_system import HOST, System, until
from plain_replay import MONDAY, synthetic, write_trace

from cachewright.control.node.nginx.build import find_nginx
from cachewright.lab.pacing import Pacer
from cachewright.lab.rig import Rig

LINKS = "source,target\na,b\nb,c\nc,d\nd,a\n"


def children():
    return {
        pid for task in Path(f"/proc/{os.getpid()}/task").iterdir() for pid in (task / "children").read_text().split()
    }


@pytest.mark.parametrize("strategy", ["hybrid", "auto", "cooperative"])
def test_real_caches_do_as_predicted(nginx, cli, write, strategy):
    rows = [
        (day, site, f"/{item}/{n % 2}", 1000 + 100 * (int(item) % 5))
        for n, (day, site, item) in enumerate(synthetic("steady", 5, 5000))
    ]
    nodes = write("nodes.csv", "node,capacity,parent\na,200k,\nb,100k,a\nc,100k,a\nd,100k,a\n")
    flags = [
        "--topology",
        write("links.csv", LINKS),
        "--nodes",
        nodes,
        "--origin",
        "a",
        "--origin-cost",
        3,
        "--key",
        "^/([^/]+)/",
    ]
    before = children()
    summary = cli("lab", "--logs", write_trace(rows), *flags, "--strategy", strategy, "--json").summary
    measured, predicted = summary["measured"], summary["predicted"]
    assert (summary["errors"], measured["requests"], children() - before) == (0, predicted["requests"], set())
    assert measured["hit_ratio"] == pytest.approx(predicted["hit_ratio"], abs=0.02)
    assert measured["cost"] == pytest.approx(predicted["cost"], rel=0.03)
    assert measured["fill_cost"] == pytest.approx(predicted["fill_cost"], rel=0.15)
    replayed = cli("replay", "--logs", "trace.csv", *flags, "--strategy", strategy, "--deployable", "--json").summary
    assert predicted["cost"] == pytest.approx(replayed["strategies"][strategy]["cost"])


def test_one_cache_and_ranges(nginx, cli, write):
    rows = "".join(f"{MONDAY + n},a,film{n * n % 7},1048576,{n % 3 << 20},{3 << 20}\n" for n in range(200))
    logs = write("t.csv", "time,site,item,bytes,offset,size\n" + rows)
    summary = cli("lab", "--logs", logs, "--capacity", "1GB", "--strategy", "lru", "--warmup", 0, "--json").summary
    assert (summary["errors"], summary["measured"]["hits"]) == (0, summary["predicted"]["hits"])


def test_a_closed_idle_connection_is_no_failed_response(nginx, cli, monkeypatch):
    send = Rig.get

    def send_and_be_hung_up_on(rig, node, url, headers):
        answer = send(rig, node, url, headers)
        rig.agents[node].nginx.reload()  # This closes idle connections, as nginx's time limit would.
        assert rig._clients[node].sock.recv(1, socket.MSG_PEEK) == b""
        return answer

    monkeypatch.setattr(Rig, "get", send_and_be_hung_up_on)
    logs = write_trace([(hour / 24, "a", "x") for hour in range(3)])
    summary = cli("lab", "--logs", logs, "--capacity", 5, "--strategy", "lru", "--warmup", 0, "--json").summary
    assert (summary["errors"], summary["measured"]["requests"]) == (0, 3)


def test_the_lab_waits_until_a_cache_has_evicted():
    excess = [30, 20, 4, 0]
    pacer = Pacer(lambda node: (excess.pop(0), 100))
    pacer.wait_for(0)
    assert (excess, pacer.overshoot()) == ([0], (0.3, 0.3))


def test_an_excess_that_stays_is_reported():
    pacer = Pacer(lambda node: (10, 100), longest_wait=0.01)
    pacer.wait_for(0)
    assert pacer.overshoot() == (0.1, 0.1)


def test_a_slice_of_a_real_trace(nginx, shared, cli, write):
    movies = shared / "data/traces/movies"
    nodes = write("nodes.csv", (movies / "nodes.csv").read_text().replace(",20", ",300"))
    flags = ["--nodes", nodes, "--routing", "proxy", "--strategy", "hybrid", "--limit", 1500, "--json"]
    summary = cli("lab", movies / "scenario.toml", *flags).summary
    assert summary["errors"] == 0
    assert summary["measured"] == pytest.approx(summary["predicted"], rel=0.01)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--routing", "path"], "Use --routing proxy"),
        (["--policy", "sieve"], "simulation only"),
        (["--regions", "2", "--within-region"], "simulation only"),
        (["--strategy", "lcd"], "real caches run one of"),
        (["--query", "drop"], "serve paid content to anyone"),
        (["--strip", "^/s/[^/]+"], "serve paid content to anyone"),
    ],
)
@pytest.mark.parametrize("command", [["lab"], ["controller"], ["export", "nginx"]])
def test_what_cant_be_deployed_is_refused(cli, command, flags, said):
    run = cli(*command, "--logs", write_trace([(0, "a", "x")]), *flags)
    assert (run.code, said in run.err) == (2, True)


def test_state_from_a_newer_version_is_left_alone(cli, tmp_path):
    with ExitStack() as stack:
        scenario = System(tmp_path, stack).scenario
    Path("state").mkdir()
    with closing(sqlite3.connect("state/controller.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    assert "newer cachewright" in cli("controller", scenario).err


def test_exported_files_run_as_they_are(nginx, cli, tmp_path):
    with ExitStack() as stack:
        system = System(tmp_path, stack)
        port = system.ports["a"][1]
        rows = [(MONDAY + second, "a", f"{HOST}/vod/dune/1.ts", 20_000) for second in range(99)]
        pl.DataFrame(rows, ["time", "site", "item", "bytes"], orient="row").write_csv("trace.csv")
        assert cli("export", "nginx", system.scenario, "--logs", "trace.csv", "--out", ".").code == 0
        assert pl.read_csv("a/pins.csv").rows() == [(f"{HOST}/dune", HOST, "/vod/dune/1.ts")]
        subprocess.run([find_nginx(), "-p", f"{tmp_path}/a/", "-e", "logs/error.log", "-c", "nginx.conf"], check=True)
        system.ports["a"] = [port - 1, port, port + 1]
        until(lambda: system.answers(port))
        assert system.served_from("a", "/vod/dune/1.ts") == ""
        secret = {"X-Cachewright-Secret": Path("peers.secret").read_text(), "X-Cachewright-Host": HOST}
        fill = system.get("a", "/vod/dune/1.ts", {"Host": "fill", "X-Cachewright-Route": "fill", **secret}, port=2)
        assert (fill.status, system.served_from("a", "/vod/dune/1.ts")) == (http.client.OK, "pin-a")
        read = cli("plan", "--logs", "a/logs/access.log", "--json").summary["input"]
        assert (read["kept"], read["bytes"]) == (2, 40_000)
