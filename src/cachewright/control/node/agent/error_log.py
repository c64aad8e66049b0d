"""nginx's errors in requests. It ends each with the viewer's address and URL, so it sends them here, not to a file."""

import re
import socket
from contextlib import suppress
from pathlib import Path
from threading import Thread

from cachewright.control.node.nginx.config import ERROR_SOCKET
from cachewright.control.node.peering.listener import socket_address

_SYSLOG_HEAD = re.compile(rb"^<\d+>.*?nginx: ")
_UPSTREAM = re.compile(rb', upstream: "(https?://[\w.:\[\]-]+)/')
_LONGEST = 8192


class ErrorLog:
    """Adds them to logs/error.log, from a thread of its own."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = folder / "logs/error.log"
        self._listen()

    def mend(self) -> None:
        """Listen anew if its socket has been removed."""
        if not (self._folder / ERROR_SOCKET).exists():
            self.close()
            self._listen()

    def close(self) -> None:
        self._socket.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._socket.close()

    def _listen(self) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._thread = Thread(target=self._keep_writing, daemon=True)
        self._thread.start()
        (self._folder / ERROR_SOCKET).unlink(missing_ok=True)
        with socket_address(self._folder / ERROR_SOCKET) as address:
            self._socket.bind(address)

    def _keep_writing(self) -> None:
        while message := self._socket.recv(_LONGEST):
            with suppress(OSError), self._file.open("ab") as file:  # It may have been rotated, or the disk be full.
                file.write(_without_the_viewer(message))


def _without_the_viewer(message: bytes) -> bytes:
    """Return what failed, and the address of the server that was being asked."""
    failure, _, context = _SYSLOG_HEAD.sub(b"", message).partition(b", client: ")
    upstreams = _UPSTREAM.findall(context)
    return failure.rstrip() + (b", upstream: " + upstreams[-1] if upstreams else b"") + b"\n"
