"""Ordinary agents, with what passes between them and the controller translated to and from the miniature."""

import ssl
from collections.abc import Iterable
from pathlib import Path

from cachewright.control.node.agent.access_log import AccessLog, Entry
from cachewright.control.node.agent.agent import Agent, open_state
from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.agent.pace import Pace
from cachewright.control.node.agent.uplink import Uplink
from cachewright.control.node.nginx.config import Local, Tuning
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.protocol.orders import Orders
from cachewright.formats.database import Database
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

_TICKER = """\
# While a request hangs here, its entry is due but locked, so nginx's cache manager wakes every 20 ms.
proxy_cache_path temp/ticker keys_zone=ticker:64k inactive=0s manager_files=1 manager_sleep=20ms;
server {{
    listen 127.0.0.1:{port};
    server_name ticker;
    location / {{ proxy_cache ticker; proxy_cache_key $uri; proxy_read_timeout 1d; proxy_pass http://{origin}; }}
}}
"""
HANGING_REQUEST = b"GET /hang HTTP/1.1\r\nHost: ticker\r\n\r\n"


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
    def __init__(self, url: str, token: str, state: Database, logs: Path, miniature: Miniature) -> None:
        super().__init__(url, token, state, _TraceLog(logs, miniature), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        self._miniature = miniature

    def new_orders(self) -> Orders | None:
        orders = super().new_orders()
        return orders and self._miniature.scaled(orders)


def lab_agent(
    folder: Path, ports: tuple[int, int], controller: str, token: str, origin: str, miniature: Miniature, pace: Pace
) -> Agent:
    client_port, inner_port = ports
    state = open_state(folder)
    nginx = Nginx(folder, Local((f"127.0.0.1:{client_port}",), inner_port, "", tuning=_TUNING), daemon=False)
    (folder / "local/http/ticker.conf").write_text(_TICKER.format(port=inner_port, origin=origin))
    manager = ManagerProcess(folder, ("-m", "cachewright.lab.managers", str(folder.parent / CLOCK)), patience=600)
    return Agent(state, nginx, _ScalingUplink(controller, token, state, folder / "logs", miniature), pace, manager)
