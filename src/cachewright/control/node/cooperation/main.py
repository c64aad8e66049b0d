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

from cachewright.control.node.cooperation.peers import team_of
from cachewright.control.node.cooperation.service import Service, warm_up
from cachewright.control.node.peering.channel import FromNginx, RefusedError
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import ManagerStatus


class Commands:
    """Each public method is a command. It works in nginx's folder, where its socket's path is short."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock
        self.service: Service | None = None
        self._chores: list[asyncio.Task[None]] = []

    async def follow(self, orders: Orders, levels: int) -> None:
        assert orders.cooperation is not None
        if self.service is not None and self.service.team == team_of(orders):
            self.service.follow(orders)
            return
        for chore in self._chores:
            chore.cancel()
        self.service = Service(Path(), levels, orders, self._clock)
        self._chores = self.start_chores(self.service)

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
        return [asyncio.create_task(service.keep_syncing()), asyncio.create_task(service.keep_house())]

    def on_lines(self, lines: list[bytes]) -> bytes:
        assert self.service is not None
        return self.service.answer(lines)

    def on_message(self, body: bytes) -> None:
        if self.service is None:
            raise RefusedError("The manager has no orders yet.")
        self.service.peers.receive(body)


async def _serve(commands: Commands, agent: Connection) -> None:
    loop, has_command, server = asyncio.get_running_loop(), asyncio.Event(), None
    while True:
        loop.add_reader(agent.fileno(), has_command.set)
        await has_command.wait()
        loop.remove_reader(agent.fileno())
        has_command.clear()
        name, arguments = agent.recv()
        result = await getattr(commands, name)(*arguments)
        server = server or await loop.create_unix_server(
            lambda: FromNginx(commands.on_lines, commands.on_message), "manager.sock", backlog=1024
        )
        agent.send(result)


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
