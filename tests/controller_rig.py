"""A controller with no nginx, in this process or its own, and stand-ins for its agents that speak HTTP to it."""

import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
from live_system import until

from cachewright.cli.main import main
from cachewright.control.controller.controller import Controller
from cachewright.control.controller.reloading import Files, Reloader, start
from cachewright.control.controller.web.app import build_app
from cachewright.control.controller.web.connections import Timeouts
from cachewright.control.controller.web.serving import serving
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.questions import Answers, Questions
from cachewright.control.protocol.reports import DiskStatus, Report, Status
from cachewright.lab.origin import free_ports

FILES = {
    "links.csv": "source,target\na,b\nb,c\n",
    "agents.csv": "node,address\na,8001\nb,8011\nc,8021\n",
    "tenants.csv": "host,origin,auth\ntv.example,127.0.0.1:9,public\nx.example,127.0.0.1:10,public\n",
    "rules.csv": "pattern,ttl,pin\n^/live/,60s,no\n",
    "scenario.toml": 'topology = "links.csv"\norigin = ["c"]\norigin_cost = 5\ncapacity = "1MB"\nstrategy = "lru"\n'
    + "key = '^/vod/([^/]+)/'\nquery = ['v']\nstrip = '^/session=[^/]*'\n"
    + "".join(f'{name} = "{name}.csv"\n' for name in ("agents", "tenants", "rules")),
}
DISK = DiskStatus(path="/srv/1", state="ok", used=5e9, size=8e9, files=2500)


class Rig:
    """The controller, in this process."""

    def __init__(self, stack, state="state"):
        for name, text in FILES.items():
            Path(name).write_text(text)
        self.state = Path(state)
        self._running = stack.enter_context(ExitStack())
        self.a, self.b, self.c = self.agents = [StandIn(self, name) for name in "abc"]

    def start(self, timeouts=Timeouts()):
        self.stop()
        files = Files(Path("scenario.toml"), {})
        store, rollout = start(self.state, files, from_applied=False)
        self.controller = Controller(self._running.enter_context(closing(store)), rollout, 60)
        app = build_app(self.controller, Reloader(self.controller, files))
        self._connect(self._running.enter_context(serving(app, ["127.0.0.1:0"], None, timeouts)))
        return self

    def stop(self):
        self._running.close()

    def back_up(self):
        assert main(["controller", "--state", str(self.state), "--backup", "backup.sqlite"]) == 0

    def restore(self):
        self.stop()
        shutil.rmtree(self.state)
        self.state.mkdir()
        shutil.copy("backup.sqlite", self.state / "controller.sqlite")
        self.start()

    def rounds(self, *agents):
        for agent in 2 * list(agents or self.agents):
            agent.round()

    def purge(self, item):
        return self.api.post("/v1/purges", json={"item": item}).raise_for_status().json()["number"]

    def token(self, **wanted):
        """Issue one, and return the headers that send it."""
        return {
            "Authorization": f"Bearer {self.api.post('/v1/tokens', json=wanted).raise_for_status().json()['token']}"
        }

    def waiting_for(self, number):
        return self.api.get(f"/v1/purges/{number}").raise_for_status().json()["waiting_for"]

    def status(self):
        return self.api.get("/v1/status").raise_for_status().json()

    def warnings(self):
        return " ".join(self.status()["warnings"])

    def metrics(self):
        return self.api.get("/metrics").raise_for_status().text

    def _connect(self, url):
        headers = {"Authorization": f"Bearer {(self.state / 'operator.token').read_text()}"}
        client = httpx.Client(base_url=url, headers=headers, trust_env=False, verify=False, timeout=60)
        self.api = self._running.enter_context(client)
        self.address = client.base_url.host, client.base_url.port


class ProcessRig(Rig):
    """The controller as its command runs it. Its standard error is in controller.err."""

    def start(self, prelude="", certificate=None):
        """`prelude` is Python that runs first in its process."""
        self.stop()
        [port] = free_ports(1)
        code = f"{prelude}\nfrom cachewright.cli.main import run\nrun()"
        words = ["controller", "scenario.toml", "--state", str(self.state), "--listen", str(port)]
        words += ["--tls-cert", certificate[0], "--tls-key", certificate[1]] if certificate else []
        with Path("controller.err").open("w") as log:
            process = subprocess.Popen([sys.executable, "-c", code, *words], stderr=log)
        self._running.callback(process.wait)
        self._running.callback(process.send_signal, signal.SIGTERM)
        until(lambda: "Serving on" in self.log() or process.poll() is not None)
        assert process.poll() is None, self.log()
        self._connect(f"{'https' if certificate else 'http'}://127.0.0.1:{port}")
        until(lambda: self.status()["generation"])
        return self

    def log(self):
        return Path("controller.err").read_text()


class StandIn:
    """An agent as the controller sees one. An old one answers no questions, and doesn't know its drain's time."""

    def __init__(self, rig, name):
        self._rig = rig
        self.name = name
        self.is_old = False
        self.done = {}  # Its purges, by serial.
        self.drain = {"drained": False, "drain_time": 0}
        self.holdings = {}
        self._reports = 0

    def round(self):
        """The orders come first, as they may after a start."""
        self.follow()
        if not self.is_old:
            self.answer()
        self.tell()

    def orders(self):
        return Orders.model_validate_json(self.call("GET", "orders").raise_for_status().content)

    def follow(self):
        orders = self.orders()
        last = max(self.done, default=0)
        self.done |= {serial: purge for serial, purge in orders.purges.items() if serial > last}
        if self.is_old or orders.drain_time >= self.drain["drain_time"]:
            self.drain = {"drained": orders.drained, "drain_time": orders.drain_time}

    def tell(self, **fields):
        usual = {"serving": True, "protocol": PROTOCOL, "purged": max(self.done, default=0)}
        usual["removed"] = dict.fromkeys(list(self.done)[-200:], 1)
        if not self.is_old:
            usual |= self.drain | {"disks": [DISK]}
        self.call("PUT", "status", Status(**usual | fields)).raise_for_status()

    def answer(self):
        asked = Questions.model_validate_json(self.call("GET", "questions").raise_for_status().content)
        lookups = {name: self.holdings.get(name, {}) for name in asked.lookups}
        after = asked.purges_after
        purges = None if after is None else {serial: purge for serial, purge in self.done.items() if serial > after}
        assert self.call("POST", "answers", Answers(lookups=lookups, purges=purges)).status_code == 204

    def answer_after_alert(self, last):
        assert self.call("GET", f"alert?after={last}&wait=30").json() != last
        self.answer()

    def report(self, url, when=None):
        when = when or time.time() - 120
        counts = [{"time": when, "url": url, "requests": 50, "bytes": 50_000, "size": 1000}]
        usage = [{"time": when, "host": url.partition("/")[0], "kind": "served", "requests": 50, "bytes": 50_000}]
        self._reports += 1
        return self.call("POST", "reports", Report(stream="0" * 8, number=self._reports, counts=counts, usage=usage))

    def has_purged(self, url):
        return any(url in purge.titles or url.startswith(purge.prefixes) for purge in self.done.values())

    def call(self, method, route, message=None):
        token = (self._rig.state / f"agents/{self.name}.token").read_text()
        headers = {"Authorization": f"Bearer {token}", "Cachewright-Protocol": str(PROTOCOL)}
        headers["Content-Type"] = "application/json"
        content = message and message.model_dump_json()
        return self._rig.api.request(method, f"/v1/agent/{route}", content=content, headers=headers)
