"""The agent's handle on its manager. That is a process of its own, so that no miss waits for the agent's work."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing import Pipe
from pathlib import Path
from threading import RLock
from typing import Any

from cachewright.control.node.storage.disks import Disk
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import ManagerStatus
from cachewright.errors import CachewrightError

_ENDED = "Its manager has ended, and is being started again."
_FROZEN_SECONDS = 600
_SAVING_SECONDS = 60
_STARTING_SECONDS = 5  # nginx stores little until it answers, but a long index mustn't keep nginx from starting.


class ManagerProcess:
    """Any thread may use it. Its methods raise CachewrightError while the manager doesn't answer."""

    def __init__(
        self,
        folder: Path,
        arguments: Sequence[str] = ("-m", "cachewright.control.node.manager.main"),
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
        self._told_pins: object = None
        self._called_at = 0.0
        self._lock = RLock()
        self.status: ManagerStatus | None = None

    @property
    def is_running(self) -> bool:
        return self._process is not None

    def start(self, orders: Orders, levels: int, disks: Sequence[Disk]) -> None:
        """Start it, unless it runs."""
        with self._lock:
            if self._process is None:
                self._start()
                self._submit("start", (orders, levels, disks))
                self._await_pending(max(self._patience, _STARTING_SECONDS))

    def follow(self, orders: Orders, pins: Mapping[str, Mapping[str, int]]) -> None:
        """Brief it. Once this has returned, it cooperates if the orders say so."""
        with self._lock:
            status = None
            try:
                self._await_pending(self._patience)
                if orders != self._told:
                    self._told = orders
                    self._told_pins = None
                    self.call("follow", orders)
                if orders.cooperation is not None and pins is not self._told_pins:
                    self._told_pins = pins
                    self.call("set_pins", pins)
                status = self.call("status")
            finally:
                self.status = status

    def call(self, command: str, *arguments: object) -> Any:
        with self._lock:
            self._await_pending(self._patience)
            self._submit(command, arguments)
            return self._await_pending(self._patience)

    def stop(self, *, at_once: bool = False) -> None:
        with self._lock:
            if self._process is None:
                return
            if at_once or not (self._pending is None or self._pending.done()):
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

    def _submit(self, command: str, arguments: tuple[object, ...]) -> None:
        if self._process is None:
            raise CachewrightError(_ENDED)
        self._pending = self._caller.submit(self._exchange, command, arguments)
        self._called_at = time.monotonic()

    def _exchange(self, command: str, arguments: tuple[object, ...]) -> Any:
        self._connection.send((command, arguments))
        return self._connection.recv()

    def _await_pending(self, patience: float) -> Any:
        if self._pending is None:
            return None
        try:
            result = self._pending.result(patience)
        except TimeoutError:
            if time.monotonic() > self._called_at + _FROZEN_SECONDS:
                self.stop(at_once=True)
            raise CachewrightError("Its manager is starting, or doesn't answer.") from None
        except (EOFError, OSError):
            self.stop(at_once=True)
            raise CachewrightError(_ENDED) from None
        self._pending = None
        return result
