"""One real nginx with no controller or agent, for tests of what a configuration does."""

import http.client
import json
from contextlib import closing, suppress
from pathlib import Path

from live_system import HOST, FaultyOrigin, until

from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.node.nginx.build import Build
from cachewright.control.node.nginx.config import Local, Tuning, render
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.nginx.zones import zones_by_pool
from cachewright.control.node.storage.layout import Layout
from cachewright.control.protocol.orders import Orders, Server
from cachewright.lab.origin import Origin, free_ports
from cachewright.model.naming import Naming
from cachewright.model.tenant import SHARED, Host, Tenant
from cachewright.settings.model import Settings


def _on_loopback(address):
    return [f"127.0.0.1:{address.rpartition(':')[2]}"]


def new_origin(handler=FaultyOrigin):
    origin = Origin(None, handler)
    vars(origin).update(asked=[], fault=None, edition="", headers={}, files={})
    return origin


class OneCache:
    def __init__(self, folder, stack, has_lua=True):
        self.origin = stack.enter_context(new_origin())
        self.port, peer_port, inner_port = free_ports(3)
        self.server = Server(name="a", site="a", address=f"127.0.0.1:{peer_port}")
        tuning = Tuning(workers=1, connections=512, log_flush_ms=1)
        self.nginx = Nginx(folder, Local((f"127.0.0.1:{self.port}",), inner_port, "inner", tuning=tuning), daemon=False)
        self.build = self.nginx.build if has_lua else Build(self.nginx.build.version)
        stack.callback(self.nginx.stop)

    def tenant(self, name=HOST, has_lease=False, **columns):
        return Tenant(
            name=name, hosts=[Host(**{"name": name, "origin": self.origin.address} | columns)], has_lease=has_lease
        )

    def config(self, **changes):
        tenants = changes.get("tenants", [self.tenant()])
        pools = {SHARED, *(tenant.pool for tenant in tenants)}
        usual = {
            **{"name": "a", "site": "a", "generation": 1, "servers": [self.server], "parents": [], "naming": Naming()},
            **{"capacity": 1e8, "reactive": dict.fromkeys(pools, 1e7), "pin_room": dict.fromkeys(pools, 0)},
            **{"tenants": tenants, "slice": 1 << 20, "peer_secret": "peer"},
        }
        orders = Orders(**usual | changes)
        zones = zones_by_pool(orders, orders.reactive, Layout().for_orders(orders))
        return render(orders, self.nginx.local, self.build, (), orders.reactive, zones, _on_loopback)

    def apply(self, **changes):
        """Returns once the old workers have gone, so that none takes a request."""
        self.nginx.apply(self.config(**changes))
        until(lambda: self._count_workers() == 1)

    def deploy(self, table, **keys):
        """Serve a table of tenants as a controller would read it. {origin} stands for the origin's address."""
        Path("tenants.csv").write_text(table.replace("{origin}", self.origin.address))
        tables = {"topology": {"source": ["a"], "target": ["b"]}, "agents": {"node": ["a", "b"], "address": [1, 2]}}
        deployment = read_deployment(Settings.read(tables | {"capacity": "1GB", "tenants": "tenants.csv"} | keys))
        self.apply(tenants=deployment.tenants, naming=deployment.naming)
        return deployment

    def get(self, target, headers=(), method="GET"):
        """The response has its line of the access log, as `logged`."""
        log = self.nginx.folder / "logs/access.log"
        before = log.stat().st_size
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
            connection.request(method, target, headers={"Host": HOST, **dict(headers)})
            response = connection.getresponse()
            response.body = response.read()
        response.logged = json.loads(until(lambda: (line := log.read_bytes()[before:]).endswith(b"\n") and line))
        return response

    def _count_workers(self):
        master, count = self.nginx.pid(), 0
        for pid in Path(f"/proc/{master}/task/{master}/children").read_text().split():
            with suppress(OSError):
                count += b"worker" in Path(f"/proc/{pid}/cmdline").read_bytes()
        return count
