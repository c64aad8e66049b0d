"""The socket to which nginx hands the other managers' messages."""

import asyncio
import os
import threading
from collections.abc import Callable
from pathlib import Path

from cachewright.control.node.peering.channel import FromNginx

_LONGEST_PATH = 100  # That a socket may have.


class Listener:
    def __init__(self, path: Path, on_message: Callable[[bytes], None]) -> None:
        self._loop, folder = asyncio.new_event_loop(), os.open(path.parent, os.O_RDONLY)
        short = str(path) if len(bytes(path)) < _LONGEST_PATH else f"/proc/self/fd/{folder}/{path.name}"
        try:
            serving = self._loop.create_unix_server(lambda: FromNginx(lambda lines: b"", on_message), short)
            self._server = self._loop.run_until_complete(serving)
        finally:
            os.close(folder)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._server.close()
        self._loop.close()
