"""A controller and agents as real processes, with real nginx servers, all on 127.0.0.1."""

import http.client
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import httpx

from cachewright.control.lab.origin import Handler, Origin, body_of, free_ports

HOST, LENGTH = "tv.example", 20_000


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it didn't happen in time"
        time.sleep(0.05)
    return result


class FaultyOrigin(Handler):
    """Behaves as the server's `fault`, `headers` and `edition` say, and notes what it is asked."""

    def do_GET(self):
        server, path = self.server, self.path.partition("?")[0]
        server.asked.append((self.command, self.path, dict(self.headers)))
        self.close_connection = server.fault in ("down", "short")
        time.sleep(0.4 * (server.fault == "slow" and self.command == "GET"))
        body = body_of(path + server.edition, 3_000_000 if "big" in path else LENGTH)
        if server.fault == "down":
            self.connection.shutdown(socket.SHUT_RDWR)
        elif server.fault == "short":
            self.answer(200, {"Content-Length": str(len(body))}, body[:5000])
        elif path == "/authorise":
            self.answer(204 if "ticket=good" in self.headers["X-Original-URI"] else 403, {}, b"")
        elif "absent" in path:
            self.answer(404, {}, b"no such file")
        elif "moved" in path:
            self.answer(302, {"Location": f"http://{server.address}/elsewhere"}, b"")
        else:
            self.send_file(body, next((own for word, own in server.headers.items() if word in path), {}))

    do_HEAD = do_GET


class System:
    """The caches a and b, with the parent p beside the origin."""

    def __init__(self, folder, stack, keys="", auth="public,,"):
        self.folder, self.processes, self._last_request = folder, {}, 0
        self.origin = stack.enter_context(Origin(None, FaultyOrigin))
        vars(self.origin).update(asked=[], fault=None, edition="", headers={})
        self.port, *ports = free_ports(10)
        self.ports = {
            name: ports[3 * place : 3 * place + 3] for place, name in enumerate("abp")
        }  # Client, peer, inner.
        tables = {
            "links": "source,target\na,b\nb,p\na,p\n",
            "nodes": "node,capacity,parent\na,400kB,p\nb,400kB,p\np,8MB,\n",
            "agents": "node,address\n" + "".join(f"{name},{ports[1]}\n" for name, ports in self.ports.items()),
            "tenants": f"host,origin,auth,auth_url,secret,fill_token\n{HOST},{self.origin.address},"
            + auth.format(origin=self.origin.address)
            + ",fill-token\n",
            "rules": "pattern,ttl,pin\n^/live/,60s,no\nbrief,1s,yes\n",
        }
        for name, text in tables.items():
            (folder / f"{name}.csv").write_text(text)
        files = "".join(f'{key} = "{key}.csv"\n' for key in tables if key != "links")
        self.scenario = folder / "scenario.toml"
        self.scenario.write_text(
            f'topology = "links.csv"\norigin = ["p"]\norigin_cost = 5\nstrategy = "hybrid"\nreactive_share = 0.5\n'
            f"key = '^/vod/([^/]+)/'\nfill_weight = 0\nreplan = \"1000d\"\n{files}{keys}"
        )
        stack.callback(self.stop)

    def start(self, name):
        if name == "controller":
            words = [name, self.scenario, "--state", "state", "--listen", self.port, "--silence", 3]
        else:
            words = ["agent", "--controller", f"http://127.0.0.1:{self.port}", "--state", name, "--poll", 0.1]
            words += ["--token-file", f"state/agents/{name}.token", "--listen", self.ports[name][0]]
            words += ["--inner-port", self.ports[name][2]]
        with (self.folder / f"{name}.err").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                [sys.executable, "-m", "cachewright", *map(str, words)], cwd=self.folder, stderr=log
            )
        if name == "controller":
            until(lambda: self.answers(self.port))
            token = (self.folder / "state/operator.token").read_text()
            self.api = httpx.Client(
                base_url=f"http://127.0.0.1:{self.port}",
                headers={"Authorization": f"Bearer {token}"},
                trust_env=False,
                timeout=120,
            )
            until(lambda: self.api.get("/v1/status").json()["generation"])

    def start_all(self):
        for name in ("controller", *self.ports):
            self.start(name)
        self.settle()
        return self

    def kill(self, name):
        self.processes[name].kill()
        self.processes.pop(name).wait()

    def nginx_pid(self, name):
        return int((self.folder / name / "nginx.pid").read_text())

    def stop_nginx(self, name):
        with suppress(FileNotFoundError, ProcessLookupError):
            os.kill(self.nginx_pid(name), signal.SIGTERM)
            until(lambda: not (self.folder / name / "nginx.pid").exists())

    def stop(self):
        for name in list(self.processes):
            self.kill(name)
        for name in self.ports:
            self.stop_nginx(name)

    def answers(self, port):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def caches(self):
        return self.api.get("/v1/status").json()["caches"]

    def orders(self, name):
        token = (self.folder / f"state/agents/{name}.token").read_text()
        return self.api.get("/v1/agent/orders", headers={"Authorization": f"Bearer {token}"}).json()

    def settle(self):
        number = self.api.get("/v1/status").json()["generation"]
        until(
            lambda: all(
                (row["state"], row["generation"], row["fill_progress"]) == ("serving", number, 1)
                for row in self.caches().values()
            )
        )
        time.sleep(1)  # For the routes to the new pins.

    def pin(self, name, paths, settle=True):
        """Announce the files and ask for them here, so that the next generation pins them."""
        before = self.caches()[name]["requests"]
        for path in paths * 30:
            self.get(name, path)
        until(lambda: self.caches()[name]["requests"] >= before + 30 * len(paths))
        number = self.api.post("/v1/generations", json={"apply": True}).json()["number"]
        if settle:
            self.settle()
        return number

    def get(self, name, path, headers=(), port=0, method="GET"):
        self._last_request = time.monotonic()
        with closing(http.client.HTTPConnection("127.0.0.1", self.ports[name][port], timeout=30)) as connection:
            connection.request(method, path, headers={"Host": HOST, **dict(headers)})
            response = connection.getresponse()
            response.body = response.read()
            return response

    def fetches(self, word):
        return [asked for asked in self.origin.asked if asked[0] == "GET" and word in asked[1]]

    def pinned(self, name):
        return [path for path in (self.folder / name / "pins").rglob("*") if path.is_file()]

    def served_from(self, name, path):
        """By this cache's own log."""
        log = self.folder / name / "logs/access.log"
        time.sleep(1.1 * (time.monotonic() - self._last_request < 1.1))  # For earlier lines to be flushed.
        before = log.stat().st_size
        assert self.get(name, path).body == body_of(path, LENGTH)
        lines = until(lambda: [line for line in log.read_text()[before:].splitlines() if f'"{path}"' in line])
        return lines[-1].split('"from":"')[1].partition('"')[0]

    @contextmanager
    def load(self, names="ab"):
        """Clients that check every body. Yields the count of each outcome: right, failed or wrong."""
        outcomes, done = Counter(), threading.Event()

        def client(seed):
            rng = random.Random(seed)
            while not done.wait(0.005):
                path = f"/vod/load{int(40 * rng.random() ** 2)}/{rng.randrange(2)}.ts"
                try:
                    response = self.get(rng.choice(names), path)
                except (OSError, http.client.HTTPException):
                    outcomes["failed"] += 1
                else:
                    right = response.body == body_of(path, LENGTH)
                    outcomes["failed" if response.status != 200 else "right" if right else "wrong"] += 1

        threads = [threading.Thread(target=client, args=(seed,)) for seed in range(2)]
        for thread in threads:
            thread.start()
        try:
            until(lambda: outcomes["right"] > 50)
            yield outcomes
        finally:
            done.set()
            for thread in threads:
                thread.join()
        assert not outcomes["wrong"]


@contextmanager
def running(folder, **options):
    with ExitStack() as stack:
        yield System(Path(folder), stack, **options).start_all()
