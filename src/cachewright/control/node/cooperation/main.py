"""The manager's process. Its agent's commands come on standard input, and it ends when that closes."""

import asyncio
import fcntl
import logging
import signal
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

from cachewright.control.node.cooperation.service import Service, warm_up
from cachewright.control.node.peering.listener import FromNginx
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import ManagerStatus


class Commands:
    """Each public method is a command. It works in nginx's folder, where its socket's path is short."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock
        self.service: Service | None = None

    async def follow(self, orders: Orders, levels: int) -> None:
        if self.service is not None:
            self.service.follow(orders)
            return
        self.service = service = Service(Path(), levels, orders, self._clock)
        self._chores = self.start_chores(service)
        self._server = await asyncio.get_running_loop().create_unix_server(
            lambda: FromNginx(service.answer, service.peers.receive), "manager.sock", backlog=1024
        )

    async def status(self) -> ManagerStatus:
        assert self.service is not None
        for chore in self._chores:
            if chore.done():
                chore.result()  # Its error ends the process, and the agent starts another.
        return self.service.status()

    async def audit(self) -> None:
        assert self.service is not None
        await self.service.audit()

    def start_chores(self, service: Service) -> list[asyncio.Task[None]]:
        chores = service.keep_syncing, service.keep_auditing, service.keep_saving
        return [asyncio.create_task(chore()) for chore in chores]


async def _serve(commands: Commands, agent: Connection) -> None:
    loop = asyncio.get_running_loop()
    while True:
        has_command = asyncio.Event()
        loop.add_reader(agent.fileno(), has_command.set)
        await has_command.wait()
        loop.remove_reader(agent.fileno())
        name, arguments = agent.recv()
        agent.send(await getattr(commands, name)(*arguments))


def run(commands: Commands) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Its agent gets that too, and then it can save.
    logging.basicConfig(format="%(asctime)s %(message)s")
    warm_up()
    with Path("manager.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # The manager of an agent that was killed may still be saving.
        try:
            asyncio.run(_serve(commands, Connection(sys.stdin.fileno())))
        except (EOFError, ConnectionError):
            if commands.service is not None:
                commands.service.save()


if __name__ == "__main__":
    run(Commands())
