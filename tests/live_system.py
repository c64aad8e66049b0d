"""A controller and agents as real processes, with real nginx servers, all on 127.0.0.1."""

import hashlib
import http.client
import os
import random
import re
import select
import signal
import socket
import subprocess
import sys
import threading
import time
import zlib
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from email.utils import formatdate
from pathlib import Path

import httpx

from cachewright.control.node.storage.cache_files import cache_files
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.lab.origin import Handler, Origin, body_of, free_ports

HOST, LENGTH = "tv.example", 20_000


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it didn't happen in time"
        time.sleep(0.05)
    return result


def has_ended(pid):
    with suppress(OSError):
        return not Path(f"/proc/{pid}/cmdline").read_bytes()
    return True


@dataclass
class File:
    """`headers` may be a function of the request's. With `etag`, it has one that follows its body."""

    body: bytes = b"a small file"
    headers: object = field(default_factory=dict)
    etag: bool = True
    status: int = 200
    ranges: bool = True
    delay: float = 0
    stall: float = 0  # Between the header and the body.
    interim: bytes = b""  # Sent before the delay and the final response.
    interim_to_old_clients: bool = False  # HTTP/1.0 has none (RFC 9110 §15.2), but many servers send them anyway.
    chunked: bool = False  # To HTTP/1.0, the body ends with the connection.
    cut: bool = False  # A chunked body ends halfway.
    after_post: dict = field(default_factory=dict)  # The headers of the answer to a POST.


def without_lua(nginx, folder):
    """An environment whose nginx says that it has no modules."""
    says = "nginx version: nginx/1.22.1 --modules-path=/none"
    (folder / "nginx").write_text(f'#!/bin/sh\n[ "$1" = -V ] && echo "{says}" >&2 && exit\nexec {nginx} "$@"\n')
    (folder / "nginx").chmod(0o755)
    return {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}


def long_ago(seconds):
    return formatdate(time.time() - seconds, usegmt=True)


class FaultyOrigin(Handler):
    """Serves the server's `files`, or else behaves as its `fault`, `headers` and `edition` say. Notes requests."""

    def send(self, file):
        body, own = file.body, file.headers(self.headers) if callable(file.headers) else file.headers
        headers = {"Date": long_ago(0), **({"ETag": f'"{zlib.crc32(body):x}"'} if file.etag else {}), **own}
        ranged = file.ranges and re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        asked, has = (
            (self.headers["If-None-Match"], headers.get("ETag"))
            if "If-None-Match" in self.headers
            else (self.headers["If-Modified-Since"], headers.get("Last-Modified"))
        )
        self.send_interim(file)
        time.sleep(file.delay)
        if file.chunked:
            self.send_chunked(file, headers)
        elif file.status == 200 and asked and asked == has:
            self.answer(304, headers, b"")
        elif file.status == 200 and ranged:
            first, last = int(ranged[1]), min(int(ranged[2] or len(body)), len(body) - 1)
            self.answer(206, headers | {"Content-Range": f"bytes {first}-{last}/{len(body)}"}, body[first : last + 1])
        else:
            self.answer(file.status, headers | {"Content-Length": str(len(body))}, b"")
            time.sleep(file.stall)
            self.wfile.write(body * (self.command != "HEAD"))

    def send_interim(self, file):
        if self.request_version == "HTTP/1.1" or file.interim_to_old_clients:
            self.wfile.write(file.interim)

    def send_chunked(self, file, headers):
        body = file.body
        if self.request_version == "HTTP/1.1":
            headers = headers | {"Transfer-Encoding": "chunked"}
            body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
        head = "HTTP/1.1 200 OK\r\n" + "".join(f"{name}: {value}\r\n" for name, value in headers.items()) + "\r\n"
        self.wfile.write(head.encode() + (body[: len(body) // 2] if file.cut else body))
        self.close_connection = file.cut or self.request_version == "HTTP/1.0"

    def do_POST(self):
        self.server.asked.append((self.command, self.path, dict(self.headers)))
        self.send_interim(file := self.server.files.get(self.path, File()))
        upload = self.rfile.read(int(self.headers["Content-Length"]))
        self.answer(200, file.after_post, hashlib.sha256(upload).hexdigest().encode())

    def do_GET(self):
        server, path = self.server, self.path.partition("?")[0]
        server.asked.append((self.command, self.path, dict(self.headers)))
        self.close_connection = server.fault in ("down", "short")
        time.sleep(0.4 * (server.fault == "slow" and self.command == "GET"))
        body = body_of(path + server.edition, 3_000_000 if "big" in path else LENGTH)
        if server.fault == "down":
            self.connection.shutdown(socket.SHUT_RDWR)
        elif server.fault == "short":
            self.send_file(body[:5000], {"Content-Length": str(len(body))})
        elif (file := server.files.get(self.path, server.files.get(path))) is not None:
            self.send(file)
        elif path == "/authorise":
            self.answer(204 if "ticket=good" in self.headers["X-Original-URI"] else 403, {}, b"")
        elif "absent" in path:
            self.answer(404, {}, b"no such file")
        elif "moved" in path:
            self.answer(302, {"Location": f"http://{server.address}/elsewhere"}, b"")
        else:
            self.send_file(body, next((own for word, own in server.headers.items() if word in path), {}))

    do_HEAD = do_GET


class Wire:
    """Passes connections on to a port. While it is cut, it closes them."""

    def __init__(self, target):
        self._target, self._listener = target, socket.create_server(("127.0.0.1", 0))
        self.port, self.is_cut, self.carried = self._listener.getsockname()[1], False, bytearray()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.is_cut = True
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    @contextmanager
    def diverted(self, target):
        usual = self._target
        self._switch_to(target)
        try:
            yield
        finally:
            self._switch_to(usual)

    def _switch_to(self, target):
        self._target, self.is_cut = target, True
        time.sleep(0.3)  # For the open connections to end.
        self.is_cut = False

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=[self._listener.accept()[0]], daemon=True).start()

    def _carry(self, near):
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._target)) as far:
            while not self.is_cut:
                for source in select.select([near, far], [], [], 0.1)[0]:
                    if not (data := source.recv(1 << 16)):
                        return
                    self.carried += data[: 1000 * (len(self.carried) < 1e7)]
                    (far if source is near else near).sendall(data)


class System:
    """The caches a and b, with the parent p beside the origin."""

    def __init__(
        self,
        folder,
        stack,
        keys="",
        auth="public,,",
        tenants="",
        flags=(),
        environment=(),
        room=None,
        key="^/vod/([^/]+)/",
        strategy="hybrid",
        servers="abp",
        wired=False,
        handler=FaultyOrigin,
    ):
        """`tenants` are more rows of host,origin,cookies,cors,default_ttl; `flags` go to the agent of a.

        A server's site is its first letter. If they are `wired`, each one's peer port is behind a `Wire`.
        """
        self.folder, self.processes, self._last_request = folder, {}, 0
        self.flags, self.environment = flags, os.environ | dict(environment)
        self.origin = stack.enter_context(Origin(None, handler))
        vars(self.origin).update(asked=[], fault=None, edition="", headers={}, files={})
        self.port, *ports = free_ports(1 + 3 * len(servers))
        # Client, peer, inner.
        self.ports = {name: ports[3 * place : 3 * place + 3] for place, name in enumerate(servers)}
        self.wires = {name: stack.enter_context(Wire(own[1])) for name, own in self.ports.items() if wired}
        reached_at = {name: self.wires[name].port if wired else own[1] for name, own in self.ports.items()}
        tables = {
            "links": "source,target\na,b\nb,p\na,p\n",
            "nodes": f"node,capacity,parent\na,{room or '400kB'},p\nb,{room or '400kB'},p\np,{room or '8MB'},\n",
            "agents": "node,address,server\n"
            + "".join(f"{name[0]},{port},{name}\n" for name, port in reached_at.items()),
            "tenants": "host,origin,cookies,cors,default_ttl,auth,auth_url,secret,fill_token\n"
            + f"{HOST},{self.origin.address},,,,"
            + auth.format(origin=self.origin.address)
            + ",fill-token\n"
            + "".join(
                f"{row},public,,,\n"
                for row in tenants.format(origin=self.origin.address, port=self.origin.server_port).split("\n")
                if row
            ),
            "rules": "pattern,ttl,pin\n^/live/,60s,no\nbrief,1s,yes\n",
        }
        for name, text in tables.items():
            (folder / f"{name}.csv").write_text(text)
        files = "".join(f'{name} = "{name}.csv"\n' for name in tables if name != "links")
        self.scenario = folder / "scenario.toml"
        self.scenario.write_text(
            f'topology = "links.csv"\norigin = ["p"]\norigin_cost = 5\nstrategy = "{strategy}"\nreactive_share = 0.5\n'
            f"key = '{key}'\nfill_weight = 0\nreplan = \"1000d\"\n{files}{keys}"
        )
        self._stack = stack
        stack.callback(self.stop)

    def start(self, name, *flags, source=None):
        """`source` is the folder of another release."""
        if name == "controller":
            words = [name, self.scenario, "--state", "state", "--listen", self.port, "--silence", 3]
        else:
            words = ["agent", "--controller", f"http://127.0.0.1:{self.port}", "--state", name, "--poll", 0.1]
            words += ["--token-file", f"state/agents/{name}.token", "--listen", self.ports[name][0]]
            words += [
                "--peer-listen",
                self.ports[name][1],
                "--inner-port",
                self.ports[name][2],
                *(self.flags if name == "a" else ()),
            ]
        with (self.folder / f"{name}.err").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                [sys.executable, "-m", "cachewright", *map(str, words), *flags],
                cwd=self.folder,
                stderr=log,
                env=self.environment | ({"PYTHONPATH": str(source)} if source else {}),
            )
        if name == "controller":
            until(lambda: self.answers(self.port), 300)  # It may have to compile its planner first.
            token = (self.folder / "state/operator.token").read_text()
            self.api = httpx.Client(
                base_url=f"http://127.0.0.1:{self.port}",
                headers={"Authorization": f"Bearer {token}"},
                trust_env=False,
                timeout=120,
            )
            self._stack.callback(self.api.close)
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
        with suppress(FileNotFoundError, ProcessLookupError, ValueError):
            os.kill(pid := self.nginx_pid(name), signal.SIGTERM)
            until(lambda: has_ended(pid))

    def stop(self):
        for name in list(self.processes):
            self.kill(name)
        for name in self.ports:
            self.stop_nginx(name)

    def answers(self, port):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def await_nginx(self, name):
        """Its port alone won't tell, since nginx also opens that to check a configuration."""

        def answers():
            with suppress(OSError):
                return self.get(name, "/.cachewright/health")

        until(answers)

    def status(self):
        return self.api.get("/v1/status").json()

    def caches(self):
        return self.status()["caches"]

    def orders(self, name, protocol=PROTOCOL):
        token = (self.folder / f"state/agents/{name}.token").read_text()
        headers = {"Authorization": f"Bearer {token}", "Cachewright-Protocol": str(protocol)}
        return self.api.get("/v1/agent/orders", headers=headers).json()

    def edit(self, name, old, new):
        path = self.folder / name
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def append(self, name, line):
        with (self.folder / name).open("a") as file:
            file.write(line + "\n")

    def reload(self, **body):
        return self.api.post("/v1/reload", json=body).raise_for_status().json()

    def versions(self):
        return {name: row["version"] for name, row in self.caches().items()}

    def await_version(self, version):
        until(lambda: set(self.versions().values()) == {version})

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

    def pin_only_at(self, holder, paths):
        others = self.ports.keys() - {holder}
        for name in others:
            self.api.put(f"/v1/drained/{name}")
        self.pin(holder, paths, settle=False)
        until(lambda: not any(map(self.pinned, others)))
        for name in others:
            for path in paths:
                for file in self.stored(name, path):
                    file.remove()
            self.api.delete(f"/v1/drained/{name}")
        self.settle()

    def get(self, name, path, headers=(), port=0, method="GET", body=None, timeout=30):
        self._last_request = time.monotonic()
        with closing(http.client.HTTPConnection("127.0.0.1", self.ports[name][port], timeout=timeout)) as connection:
            connection.request(method, path, body, headers={"Host": HOST, **dict(headers)})
            response = connection.getresponse()
            response.body = response.read()
            return response

    def put(self, path, *body, **options):
        """A file at the origin."""
        self.origin.files[path] = File(*body, **options)
        return path

    def purge(self, **what):
        number = self.api.post("/v1/purges", json=what).raise_for_status().json()["number"]
        return until(lambda: (progress := self.api.get(f"/v1/purges/{number}").json())["done"] and progress)

    def manager_pid(self, name):
        pid = self.processes[name].pid
        return int("".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()[0])

    def await_managers(self):
        """Until each knows all the others, and nginx asks it."""

        def is_ready(name, row):
            is_asked = '["cooperates"] = true' in (self.folder / name / "nginx.conf").read_text()
            return is_asked and not row["problem"] and row["manager"] and row["manager"]["peers"] == len(self.ports) - 1

        until(lambda: all(is_ready(name, row) for name, row in self.caches().items()), 300)
        time.sleep(0.5)

    def workers(self, name):
        master = self.nginx_pid(name)
        return [int(pid) for pid in Path(f"/proc/{master}/task/{master}/children").read_text().split()]

    @contextmanager
    def frozen(self, pids):
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        try:
            yield
        finally:
            for pid in pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGCONT)

    def stored(self, name, word, zone="reactive"):
        return [file for file in cache_files(self.folder / name / zone) if word in file.key]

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
