"""The agent's handle on its manager. That is a process of its own, so that no miss waits for the agent's work."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import ManagerStatus
from cachewright.errors import CachewrightError

_FROZEN_SECONDS = 600
_SAVING_SECONDS = 60


class ManagerProcess:
    def __init__(
        self,
        folder: Path,
        arguments: Sequence[str] = ("-m", "cachewright.control.node.cooperation.main"),
        patience: float = 1,
    ) -> None:
        """`arguments` are Python's. A command that takes longer than `patience` goes on while the agent does too."""
        self._folder = folder
        self._arguments = arguments
        self._patience = patience
        self._process: subprocess.Popen[bytes] | None = None
        self._caller = ThreadPoolExecutor(1)
        self._pending: Future[Any] | None = None
        self._told: Orders | None = None
        self._called_at = 0.0
        self.status: ManagerStatus | None = None

    def follow(self, orders: Orders, levels: int) -> None:
        """Start the manager, brief it or end it, as the orders say. Raises CachewrightError while it isn't deciding."""
        self.status = None
        if orders.cooperation is None:
            self.stop()
            return
        if self._process is None:
            self._start()
        if orders != self._told:
            self._await_pending()
            self._told = orders
            self.call("follow", orders, levels)
        self.status = self.call("status")

    def call(self, command: str, *arguments: object) -> Any:
        self._await_pending()
        self._pending = self._caller.submit(self._exchange, command, arguments)
        self._called_at = time.monotonic()
        return self._await_pending()

    def stop(self, *, at_once: bool = False) -> None:
        if self._process is None:
            return
        if at_once or self._pending is not None:
            self._process.kill()
        self._caller.submit(self._connection.close).result()
        try:
            self._process.wait(_SAVING_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._process = self._pending = self._told = None

    def _start(self) -> None:
        self._connection, theirs = Pipe()
        # It runs in nginx's folder, so it is told where this process found its modules.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)}
        with theirs:
            command = [sys.executable, "-P", *self._arguments]
            self._process = subprocess.Popen(command, stdin=theirs.fileno(), cwd=self._folder, env=environment)

    def _exchange(self, command: str, arguments: tuple[object, ...]) -> Any:
        self._connection.send((command, arguments))
        return self._connection.recv()

    def _await_pending(self) -> Any:
        if self._pending is None:
            return None
        try:
            result = self._pending.result(self._patience)
        except TimeoutError:
            if time.monotonic() > self._called_at + _FROZEN_SECONDS:
                self.stop(at_once=True)
            raise CachewrightError("Its manager is starting, or doesn't answer.") from None
        except (EOFError, OSError):
            self.stop(at_once=True)
            raise CachewrightError("Its manager has ended, and is being started again.") from None
        self._pending = None
        return result
