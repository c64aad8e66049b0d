"""The running system: an origin, the controller, and an nginx and an agent for each cache."""

import http.client
import logging
import os
import select
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.store import Store
from cachewright.control.controller.web.app import build_app
from cachewright.control.controller.web.serving import serving
from cachewright.control.node.agent.agent import Agent
from cachewright.control.node.agent.pace import Pace
from cachewright.cooperation.warming import warm_up
from cachewright.errors import CachewrightError
from cachewright.lab.agents import CLOCK, lab_agent
from cachewright.lab.managers import SharedClock
from cachewright.lab.miniature import Miniature
from cachewright.lab.origin import Origin, free_ports

_LOG_SECONDS = 0.12  # Several times as long as nginx holds a line back.
_MOST_ROUNDS = 40


class Rig:
    def __init__(self, miniature: Miniature, folder: Path, stack: ExitStack, now: float) -> None:
        self.clock = stack.enter_context(closing(SharedClock(folder / CLOCK)))
        self.clock.set(now)
        origin = stack.enter_context(Origin(lambda url: miniature.length(miniature.number(url))))
        ports = iter(free_ports(3 * len(miniature.caches)))
        deployment = miniature.deployment(origin.address, [f"127.0.0.1:{next(ports)}" for _ in miniature.caches])
        self._controller = Controller(
            Store(folder / "controller"), Rollout(deployment), float("inf"), self.clock, resolution=0
        )
        stack.callback(self._controller.store.close)
        url = stack.enter_context(serving(build_app(self._controller), ["127.0.0.1:0"]))
        agents_log = logging.getLogger(
            Agent.__module__.rpartition(".")[0]
        )  # Their problems go into the result instead.
        stack.callback(agents_log.setLevel, agents_log.level)
        agents_log.setLevel(logging.ERROR)
        self.agents: dict[int, Agent] = {}
        for node in miniature.caches:
            token = self._controller.credentials.token_of(deployment.problem.costs.nodes[node])
            own_ports, pace = (next(ports), next(ports)), Pace(0, self.clock)
            agent = lab_agent(folder / str(node), own_ports, url, token, miniature, pace)
            self.agents[node] = stack.enter_context(closing(agent))
            stack.callback(agent.nginx.stop)
        self._clients: dict[int, http.client.HTTPConnection] = {}
        stack.callback(self.stop_serving)
        self._pool = stack.enter_context(ThreadPoolExecutor(8))
        self.fill_problems: set[str] = set()
        if self._controller.generation.cooperative:
            warm_up()  # Once, so that the managers all find their kernels compiled.
        self._settle()

    def replan(self, now: float) -> None:
        self.clock.set(now)
        self._await_logs()
        list(self._pool.map(Agent.report_demand, self.agents.values()))
        self._controller.replan(apply=True, reason="schedule")
        self._settle()

    def advance_to(self, now: float) -> None:
        """The managers sync if one is due. Those that have no news return at once."""
        interval = self._controller.deployment.settings.sync
        assert interval is not None
        due = (self.clock() // interval + 1) * interval
        if due <= now and self._controller.generation.cooperative:
            self.clock.set(due)
            for agent in self.agents.values():
                agent.manager.call("sync", due)
        self.clock.set(now)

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
            self._clients[node] = http.client.HTTPConnection(self.agents[node].nginx.local.listen[0], timeout=30)
        try:
            self._clients[node].request("GET", slash + path, headers=headers | {"Host": host})
            response = self._clients[node].getresponse()
            return response.status, response.read()
        except (OSError, http.client.HTTPException):
            self._clients.pop(node).close()
            return 0, b""

    def reactive_use(self, node: int) -> tuple[float, float]:
        """The bytes by which this cache's reactive part is over its space on the disk, and that space."""
        agent = self.agents[node]
        if (serving := agent.serving) is None or not (space := sum(serving.orders.reactive.values())):
            return 0, 0
        return max(_disk_use(str(agent.nginx.folder / "reactive")) - space, 0), space

    def _settle(self) -> None:
        """Let the agents work until a whole round changes nothing."""
        self._hang_up()
        for _ in range(_MOST_ROUNDS):
            changed = any(list(self._pool.map(Agent.round, self.agents.values())))
            for agent in self.agents.values():
                if broken := [text for part, text in agent.problems.by_part().items() if part != "fill"]:
                    raise CachewrightError(f"The lab failed: {broken[0]}")
            if not changed:
                break
        self._await_logs()
        self.fill_problems |= {
            problem for agent in self.agents.values() for problem in agent.problems.by_part().values()
        }

    def _await_logs(self) -> None:
        time.sleep(_LOG_SECONDS)

    def _hang_up(self) -> None:
        for connection in self._clients.values():
            connection.close()
        self._clients = {}


def _disk_use(folder: str) -> int:
    used = 0
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                used += _disk_use(entry.path) if entry.is_dir() else entry.stat().st_blocks * 512
    return used


def _was_closed(connection: http.client.HTTPConnection) -> bool:
    """nginx closes a connection that is idle for 75 seconds, as a quiet cache's may be. That is no failed response."""
    if connection.sock is None:
        return True
    events = select.poll()
    events.register(connection.sock, select.POLLIN)
    return bool(events.poll(0))
