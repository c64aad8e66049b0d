"""A plain nginx, and one cache with its controller, for the benchmarks that set them side by side."""

import getpass
import ssl
import subprocess
import time

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.store import Store
from cachewright.control.controller.web.app import build_app
from cachewright.control.controller.web.serving import serving
from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agent.agent import Agent
from cachewright.control.node.agent.pace import Pace
from cachewright.control.node.agent.state import State
from cachewright.control.node.agent.uplink import Uplink
from cachewright.control.node.nginx.build import find_nginx
from cachewright.control.node.nginx.config import Local
from cachewright.control.node.nginx.process import Nginx
from cachewright.lab.origin import free_ports
from cachewright.settings.model import Settings

PLAIN = """user {user}; worker_processes auto; pid nginx.pid; daemon off; events {{ worker_connections 4096; }}
http {{ access_log access.log combined buffer=64k flush=1s; sendfile on; keepalive_requests 100000;
client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
{http} server {{ listen 127.0.0.1:{port}; {server} }} }}"""


def start(stack, command, **options):
    process = stack.enter_context(subprocess.Popen(command, **options))
    stack.callback(process.terminate)
    time.sleep(1)
    return process


def plain_nginx(stack, folder, server, http=""):
    """Returns its port."""
    [port] = free_ports(1)
    folder.mkdir(exist_ok=True)
    (folder / "nginx.conf").write_text(PLAIN.format(user=getpass.getuser(), port=port, server=server, http=http))
    start(stack, [find_nginx(), "-p", folder, "-e", "error.log", "-c", "nginx.conf"])
    return port


def our_cache(stack, folder, host, origin_port, tls=False, **keys):
    """The cache a, beside a cache b that never starts. Returns the controller, a's agent, and its port."""
    controller, url = our_controller(stack, folder, host, origin_port, **keys)
    return controller, *_agent(stack, folder, controller, url, "a", tls)


def our_tiers(stack, folder, host, origin_port, **keys):
    """The cache a behind its parent b. Returns a's port."""
    tiers = {"nodes": {"node": ["a", "b"], "parent": ["b", None], "capacity": ["10GB"] * 2}, "origin": ["b"]}
    controller, url = our_controller(stack, folder, host, origin_port, **keys | tiers)
    (parent, _), (child, port) = (_agent(stack, folder, controller, url, name) for name in "ba")
    while parent.round() or child.round() or parent.problems.by_part() or child.problems.by_part():
        pass  # Their managers may be starting.
    assert child.serving.orders.parents
    return port


def our_controller(stack, folder, host, origin_port, **keys):
    """Returns it and its URL."""
    usual = {
        "topology": {"source": ["a"], "target": ["b"]},
        "agents": {"node": ["a", "b"], "address": free_ports(2)},
        "tenants": {"host": [host], "origin": [f"127.0.0.1:{origin_port}"]},
        **{"capacity": "10GB", "origin_cost": 9, "auth": "public"},
    }
    controller = Controller(Store(folder / "controller"), Rollout(read_deployment(Settings.read(usual | keys))), 600)
    stack.callback(controller.store.close)
    return controller, stack.enter_context(serving(build_app(controller), ["127.0.0.1:0"]))


def _agent(stack, folder, controller, url, name, tls=False):
    port, inner = free_ports(2)
    state, log = State(folder / name), AccessLog(folder / name / "logs")
    uplink = Uplink(url, lambda: controller.credentials.token_of(name), state, log, ssl.create_default_context())
    listen = (f"127.0.0.1:{port}",)
    agent = Agent(
        state, Nginx(folder / name, Local(listen, inner, "", tls_listen=listen * tls), daemon=False), uplink, Pace(0)
    )
    stack.callback(agent.close)
    stack.callback(agent.nginx.stop)
    agent.round()
    return agent, port
