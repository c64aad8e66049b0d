"""The socket to which nginx hands a topic's messages."""

import asyncio
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cachewright.control.protocol.orders import LONGEST_MESSAGE
from cachewright.errors import CachewrightError

_LONGEST_PATH = 100  # That a socket may have.


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """Give a name for the path that is short enough to bind a socket to."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield str(path) if len(bytes(path)) < _LONGEST_PATH else f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class FromNginx(asyncio.Protocol):
    """Reads what lua/cachewright/manager.lua sends: lines, of which `message LENGTH` is followed by that many bytes."""

    def __init__(self, on_lines: Callable[[list[bytes]], bytes], on_message: Callable[[bytes], None]) -> None:
        self._on_lines = on_lines
        self._on_message = on_message
        self._buffer = bytearray()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        if not self._buffer.startswith(b"message\t"):
            self._take_lines()
        if self._buffer.startswith(b"message\t"):
            self._take_message()

    def _take_lines(self) -> None:
        """Answer the whole lines. nginx reuses a connection at once, so a message may come right behind them."""
        before_message = self._buffer.find(b"\nmessage\t")
        if (end := before_message if before_message >= 0 else self._buffer.rfind(b"\n")) >= 0:
            lines = bytes(self._buffer[:end]).split(b"\n")
            del self._buffer[: end + 1]
            self._transport.write(self._on_lines(lines))

    def _take_message(self) -> None:
        start = self._buffer.find(b"\n") + 1
        if start and len(self._buffer) >= start + min(int(self._buffer[len("message") : start]), LONGEST_MESSAGE):
            body = bytes(self._buffer[start:])
            self._buffer.clear()
            answer = b"refused\n"
            with suppress(CachewrightError):
                self._on_message(body)
                answer = b"taken\n"
            self._transport.write(answer)


class Listener:
    """Takes messages in a thread of its own, for a user that has no event loop."""

    def __init__(self, path: Path, on_message: Callable[[bytes], None]) -> None:
        self._loop = asyncio.new_event_loop()
        with socket_address(path) as address:
            serving = self._loop.create_unix_server(lambda: FromNginx(lambda lines: b"", on_message), address)
            self._server = self._loop.run_until_complete(serving)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._server.close()
        self._loop.close()
