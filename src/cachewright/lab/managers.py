"""The managers' processes in the lab: they go by the trace's clock, and sync when they are told to."""

import asyncio
import mmap
import struct
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from cachewright.control.node.manager.main import Chore, Commands, run

if TYPE_CHECKING:
    from cachewright.control.node.cooperation.cooperator import Cooperator

_TIME = struct.Struct("d")


class SharedClock:
    """A time in a file, for all of the lab's processes."""

    def __init__(self, path: Path) -> None:
        with path.open("a+b") as file:
            file.truncate(_TIME.size)
            self._memory = mmap.mmap(file.fileno(), _TIME.size)

    def __call__(self) -> float:
        now: float = _TIME.unpack_from(self._memory)[0]
        return now

    def set(self, now: float) -> None:
        _TIME.pack_into(self._memory, 0, now)

    def close(self) -> None:
        self._memory.close()


class _LabCommands(Commands):
    def chores_of(self, cooperator: "Cooperator") -> list[Chore]:
        return [cooperator.keep_reconciled()]

    async def sync(self, now: float) -> None:
        cooperator = self.service.cooperator
        assert cooperator is not None
        cooperator.sync(now)
        while deliveries := cooperator.peers.deliveries:
            await asyncio.wait(deliveries)


if __name__ == "__main__":
    run(_LabCommands(SharedClock(Path(sys.argv[1]))))
