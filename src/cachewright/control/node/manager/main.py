"""The manager's process. Its agent's commands come on standard input, and it ends when that closes."""

import asyncio
import fcntl
import logging
import signal
import sys
import time
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cachewright.control.node.manager.service import Holdings, Service
from cachewright.control.node.peering.listener import FromNginx
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.keeper import DamagedError, Keeper, Purged
from cachewright.control.protocol.orders import Orders, Purge
from cachewright.control.protocol.questions import Holding
from cachewright.control.protocol.reports import ManagerStatus

if TYPE_CHECKING:
    from cachewright.control.node.cooperation.cooperator import Cooperator

SOCKET = Path("manager.sock")
_PURGE_PATIENCE = 0.3
_log = logging.getLogger(__name__)

Chore = Coroutine[Any, Any, None]


class Commands:
    """Each public coroutine is a command. It works in nginx's folder, where its socket's path is short."""

    service: Service

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock
        self._chores: list[asyncio.Task[None]] = []
        self._cooperators_chores: list[asyncio.Task[None]] = []
        self._purging: asyncio.Task[dict[int, Purged]] | None = None
        self._purged: dict[int, Purged] = {}

    async def start(self, orders: Orders, levels: int, disks: Sequence[Disk]) -> None:
        self.service = service = Service(Keeper(Path(), levels), orders, disks)
        self._chores = list(map(asyncio.create_task, service.chores()))
        self._server = await asyncio.get_running_loop().create_unix_server(
            lambda: FromNginx(service.answer, service.receive), str(SOCKET), backlog=1024
        )

    async def follow(self, orders: Orders) -> None:
        """Follow orders whose `reactive` is the space that it may use now."""
        if orders.cooperation is None:
            self._stop_cooperating()
        self.service.follow(orders)
        if orders.cooperation is not None and self.service.cooperator is None:
            # Only now, since Numba takes time and memory. It evicts by recency meanwhile.
            module = await asyncio.to_thread(import_module, "cachewright.control.node.cooperation.cooperator")
            manager = await asyncio.to_thread(module.open_manager, Path(), orders)
            self.service.cooperator = cooperator = module.Cooperator(manager, self.service.keeper, orders, self._clock)
            self._cooperators_chores = list(map(asyncio.create_task, self.chores_of(cooperator)))

    async def set_pins(self, pins: Mapping[str, Iterable[str]]) -> None:
        if self.service.cooperator is not None:
            self.service.cooperator.set_pins(pins)

    async def set_disks(self, disks: Sequence[Disk], pinned: Mapping[str, float]) -> Holdings:
        """`pinned` has the bytes of each disk's pins."""
        self._check_health()
        self.service.set_disks(disks, pinned)
        return self.service.holdings()

    async def status(self) -> ManagerStatus | None:
        self._check_health()
        return self.service.cooperator.status() if self.service.cooperator else None

    async def audit(self) -> None:
        self.service.keeper.ask_for_audit()

    async def purge(self, purges: Mapping[int, Purge]) -> dict[int, Purged]:
        """Return those that are done. The rest go on, and are to be asked for again."""
        self._purged = {number: self._purged[number] for number in purges.keys() & self._purged.keys()}
        if self._purging is None and (new := {each: purges[each] for each in purges.keys() - self._purged.keys()}):
            self._purging = asyncio.create_task(self.service.keeper.purge(new))
        if self._purging is not None and (await asyncio.wait([self._purging], timeout=_PURGE_PATIENCE))[0]:
            self._purged |= self._purging.result()
            self._purging = None
        return self._purged

    async def look_up(self, url: str) -> Holding:
        return await self.service.look_up(url)

    def chores_of(self, cooperator: "Cooperator") -> list[Chore]:
        return [cooperator.keep_reconciled(), cooperator.keep_syncing(), cooperator.keep_saving()]

    async def close(self) -> None:
        if self._chores:
            self._server.close()
            await self.service.keeper.save()
            self._stop_cooperating()
            self.service.keeper.close()

    def _stop_cooperating(self) -> None:
        for chore in self._cooperators_chores:
            chore.cancel()
        self._cooperators_chores = []
        if self.service.cooperator is not None:
            self.service.cooperator.close()
            self.service.cooperator = None

    def _check_health(self) -> None:
        """Raise what has gone wrong. That ends the process, and the agent starts another."""
        for chore in (*self._chores, *self._cooperators_chores):
            if chore.done():
                chore.result()
        if not SOCKET.exists():
            raise DamagedError(f"{SOCKET} has been removed.")


async def _serve(commands: Commands, agent: Connection) -> None:
    loop = asyncio.get_running_loop()
    with suppress(EOFError, ConnectionError):
        while True:
            has_command = asyncio.Event()
            loop.add_reader(agent.fileno(), has_command.set)
            await has_command.wait()
            loop.remove_reader(agent.fileno())
            name, arguments = agent.recv()
            agent.send(await getattr(commands, name)(*arguments))
    await commands.close()


def run(commands: Commands) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Its agent gets that too, and then it can save.
    logging.basicConfig(format="%(asctime)s %(message)s")
    with Path("manager.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # The manager of an agent that was killed may still be saving.
        try:
            asyncio.run(_serve(commands, Connection(sys.stdin.fileno())))
        except DamagedError as error:
            _log.warning("%s", error)


if __name__ == "__main__":
    run(Commands())
