"""Ordinary agents, with what passes between them and the controller translated to and from the miniature."""

import ssl
from collections.abc import Iterable
from pathlib import Path

from cachewright.control.node.agent.access_log import AccessLog, Entry
from cachewright.control.node.agent.agent import Agent
from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.agent.pace import Pace
from cachewright.control.node.agent.state import State
from cachewright.control.node.agent.uplink import Uplink
from cachewright.control.node.nginx.config import Local, Tuning
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.protocol.orders import Orders
from cachewright.lab.miniature import Miniature

# Many small servers share this machine, and the lab reads their logs and folders at once.
_TUNING = Tuning(
    workers=1,
    connections=512,
    levels=1,
    log_level="emerg",
    log_flush_ms=20,
    hits_flush_ms=0,
    manager_patience_ms=20_000,
)

CLOCK = "clock"  # The file, beside the agents' folders.


class _TraceLog(AccessLog):
    """A request's id is its row in the trace, which has its real time and size."""

    def __init__(self, folder: Path, miniature: Miniature) -> None:
        super().__init__(folder, resolution=0)
        self._miniature = miniature

    def entries(self, lines: Iterable[bytes]) -> Iterable[Entry]:
        for entry in super().entries(lines):
            real = self._miniature.request(int(entry.request_id))
            yield entry._replace(time=real.time, bytes=real.bytes, size=real.size, offset=real.offset)


class _ScalingUplink(Uplink):
    def __init__(self, url: str, token: str, state: State, logs: Path, miniature: Miniature) -> None:
        super().__init__(url, lambda: token, state, _TraceLog(logs, miniature), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        self._miniature = miniature

    def new_orders(self) -> Orders | None:
        orders = super().new_orders()
        return orders and self._miniature.scaled(orders)


def lab_agent(
    folder: Path, ports: tuple[int, int], controller: str, token: str, miniature: Miniature, pace: Pace
) -> Agent:
    client_port, inner_port = ports
    state = State(folder)
    nginx = Nginx(folder, Local((f"127.0.0.1:{client_port}",), inner_port, "", tuning=_TUNING), daemon=False)
    manager = ManagerProcess(folder, ("-m", "cachewright.lab.managers", str(folder.parent / CLOCK)), patience=600)
    return Agent(state, nginx, _ScalingUplink(controller, token, state, folder / "logs", miniature), pace, manager)
