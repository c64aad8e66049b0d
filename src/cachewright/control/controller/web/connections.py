"""Ending the connections that keep the server waiting, so that idle ones can't use up its open files.

Uvicorn times a connection out only between two requests, and asyncio logs a traceback for each one that it can't
accept. This works on the sockets themselves, so it covers an unfinished TLS handshake too.
"""

import asyncio
import errno
import logging
import math
import resource
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from starlette.types import ASGIApp, Message, Receive, Scope, Send

_MOST_CONNECTIONS = 10_000
_SHARE_OF_FILES = 0.75  # The rest are for the database, the scenario and the libraries.
_SWEEP_SECONDS = 0.5
_LOG_SECONDS = 60
_log = logging.getLogger(__name__)


class Timeouts(NamedTuple):
    """The seconds that a client may take."""

    header: float = 10  # For its first request's, with the TLS handshake.
    idle: float = 75  # From a response to the end of the next request's header.
    body: float = 30  # Between two parts of a request's.
    response: float = 300  # To read one.


@dataclass
class _Connection:
    socket: socket.socket
    waiting_since: float = math.inf  # For the client. Infinite while it is the server's turn.
    deadline: float = math.inf

    def wait(self, seconds: float) -> None:
        self.waiting_since = time.monotonic()
        self.deadline = self.waiting_since + seconds

    def stop_waiting(self) -> None:
        self.waiting_since = self.deadline = math.inf

    @contextmanager
    def waiting(self, seconds: float) -> Iterator[None]:
        self.wait(seconds)
        try:
            yield
        finally:
            self.stop_waiting()


class Connections:
    """An ASGI middleware that knows whose turn it is on each connection. Only the server's thread may use it."""

    def __init__(self, app: ASGIApp, timeouts: Timeouts) -> None:
        self._app = app
        self._timeouts = timeouts
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most = _MOST_CONNECTIONS if files < 0 else min(int(_SHARE_OF_FILES * files), _MOST_CONNECTIONS)
        self._open: dict[tuple[Any, ...], _Connection] = {}  # By the addresses of their two ends.
        self._logged_at = -math.inf

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection = self._open.get((*(scope.get("client") or ()), *(scope.get("server") or ())))
        if connection is None:  # It has just been ended, or this is no request.
            return await self._app(scope, receive, send)
        has_whole_body = False

        async def receive_in_time() -> Message:
            nonlocal has_whole_body
            if has_whole_body:  # The application only listens for the client to leave.
                return await receive()
            with connection.waiting(self._timeouts.body):
                message = await receive()
            has_whole_body = not message.get("more_body")
            return message

        async def send_in_time(message: Message) -> None:
            with connection.waiting(self._timeouts.response):
                await send(message)

        connection.stop_waiting()
        try:
            return await self._app(scope, receive_in_time, send_in_time)
        finally:
            connection.wait(self._timeouts.idle)

    @property
    def is_full(self) -> bool:
        if len(self._open) >= self._most:
            self._sweep()
        return len(self._open) >= self._most

    def add(self, accepted: socket.socket, client: tuple[Any, ...]) -> None:
        connection = _Connection(accepted)
        connection.wait(self._timeouts.header)
        self._open[*client[:2], *accepted.getsockname()[:2]] = connection

    def make_room(self) -> bool:
        """End the connection that has waited longest for its client. Return whether there was one."""
        if time.monotonic() > self._logged_at + _LOG_SECONDS:
            self._logged_at = time.monotonic()
            _log.warning("%s connections are open, so the idlest are closed to make room.", len(self._open))
        idlest = min(self._open, key=lambda ends: self._open[ends].waiting_since, default=None)
        if idlest is None or self._open[idlest].waiting_since == math.inf:
            return False
        self._end(idlest)
        return True

    async def keep_sweeping(self) -> NoReturn:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            self._sweep()

    def _sweep(self) -> None:
        now = time.monotonic()
        for ends, connection in list(self._open.items()):
            if connection.deadline < now or connection.socket.fileno() < 0:
                self._end(ends)

    def _end(self, ends: tuple[Any, ...]) -> None:
        with suppress(OSError):  # It is closed already.
            self._open.pop(ends).socket.shutdown(socket.SHUT_RDWR)  # asyncio sees that, and closes it.


class Listener(socket.socket):
    """A listening socket that accepts a connection only once there is room for it."""

    def __init__(self, plain: socket.socket, connections: Connections) -> None:
        super().__init__(fileno=plain.detach())
        self._connections = connections

    def accept(self) -> tuple[socket.socket, Any]:
        """After a BlockingIOError, asyncio closes what has been ended, and calls again."""
        connections = self._connections
        if connections.is_full:
            if not connections.make_room():
                super().accept()[0].close()
            raise BlockingIOError
        try:
            accepted, client = super().accept()
        except OSError as error:
            if error.errno not in (errno.EMFILE, errno.ENFILE):
                raise
            connections.make_room()
            raise BlockingIOError from None
        connections.add(accepted, client)
        return accepted, client
