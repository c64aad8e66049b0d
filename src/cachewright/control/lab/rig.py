"""The running system: an origin, the controller, and an nginx and an agent for each cache."""

import http.client
import os
import select
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from cachewright.control.agent.agent import Agent, Pace
from cachewright.control.controller.controller import Controller
from cachewright.control.controller.serving import serving
from cachewright.control.lab.model import Model
from cachewright.control.lab.origin import Origin, free_ports
from cachewright.control.nginx.config import Local
from cachewright.errors import CachewrightError

_RELOAD_SECONDS = 0.12  # nginx's old workers go on taking requests for a tenth of a second.
_MOST_ROUNDS = 40


class Rig:
    def __init__(self, model: Model, folder: Path, stack: ExitStack, now: float) -> None:
        self.now, self._scale = now, model.scale
        origin = stack.enter_context(Origin(lambda url: model.length(model.number(url))))
        ports = iter(free_ports(3 * len(model.caches)))
        deployment = model.deployment(origin.address, [f"127.0.0.1:{next(ports)}" for _ in model.caches])
        self._controller = Controller(deployment, folder / "controller", float("inf"), lambda: self.now, resolution=0)
        stack.callback(self._controller.store.close)
        url, trust = (
            stack.enter_context(serving(self._controller, "127.0.0.1:0")),
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        )
        self.agents: dict[int, Agent] = {}
        for node in model.caches:
            local = Local(f"127.0.0.1:{next(ports)}", next(ports), "", scale=model.scale)
            token = self._controller.tokens[deployment.problem.costs.nodes[node]]
            agent = Agent(folder / str(node), url, token, local, Pace(0, lambda: self.now, 0), trust)
            self.agents[node] = stack.enter_context(closing(agent))
            stack.callback(agent.nginx.stop)
        self._clients: dict[int, http.client.HTTPConnection] = {}
        stack.callback(self.stop_serving)
        self._pool = stack.enter_context(ThreadPoolExecutor(8))
        self.fill_problems: set[str] = set()
        self._settle()
        for agent in self.agents.values():  # See `/hang` in the configuration.
            hanging = stack.enter_context(socket.create_connection(("127.0.0.1", agent.local.inner_port)))
            hanging.sendall(b"GET /hang HTTP/1.1\r\nHost: status\r\n\r\n")
            agent.nginx.mark()
            agent.nginx.reload()  # The cache manager has gone to sleep; a new one starts awake.
        time.sleep(5 * _RELOAD_SECONDS)

    def replan(self, now: float) -> None:
        self.now = now
        list(self._pool.map(Agent.report_demand, self.agents.values()))
        self._controller.replan(apply=True, reason="schedule")
        self._settle()

    def stop_serving(self) -> None:
        """After this, the logs are complete."""
        self._hang_up()
        for agent in self.agents.values():
            agent.nginx.stop()

    def get(self, node: int, url: str, headers: dict[str, str]) -> tuple[int, bytes]:
        host, slash, path = url.partition("/")
        if node in self._clients and _was_closed(self._clients[node]):
            self._clients.pop(node).close()
        if node not in self._clients:
            self._clients[node] = http.client.HTTPConnection(self.agents[node].local.listen, timeout=30)
        try:
            self._clients[node].request("GET", slash + path, headers=headers | {"Host": host})
            response = self._clients[node].getresponse()
            return response.status, response.read()
        except (OSError, http.client.HTTPException):
            self._clients.pop(node).close()
            return 0, b""

    def reactive_use(self, node: int) -> tuple[float, float]:
        """The bytes by which this cache's reactive parts are over their space on the disk, and that space."""
        agent, over, total = self.agents[node], 0.0, 0.0
        for pool, space in enumerate(agent.orders.reactive if agent.orders else ()):
            used = 0
            with suppress(FileNotFoundError), os.scandir(agent.nginx.folder / f"reactive/{pool}") as entries:
                for entry in entries:
                    with suppress(FileNotFoundError):
                        used += entry.stat().st_blocks * 512
            over, total = over + max(used - space * self._scale, 0) * (space > 0), total + space * self._scale
        return over, total

    def _settle(self) -> None:
        """Let the agents work until a whole round changes nothing."""
        self._hang_up()
        for _ in range(_MOST_ROUNDS):
            changed = any(list(self._pool.map(Agent.round, self.agents.values())))
            for agent in self.agents.values():
                if broken := [text for part, text in agent.problems.items() if part != "fill"]:
                    raise CachewrightError(f"The lab failed: {broken[0]}")
            if not changed:
                break
            time.sleep(_RELOAD_SECONDS)
        self.fill_problems |= {agent.problems["fill"] for agent in self.agents.values() if "fill" in agent.problems}

    def _hang_up(self) -> None:
        for connection in self._clients.values():
            connection.close()
        self._clients = {}


def _was_closed(connection: http.client.HTTPConnection) -> bool:
    """nginx closes a connection that is idle for 75 seconds, as a quiet cache's may be. That is no failed response."""
    if connection.sock is None:
        return True
    events = select.poll()
    events.register(connection.sock, select.POLLIN)
    return bool(events.poll(0))
