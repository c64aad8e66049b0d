"""An origin whose every file is made from its URL, so that any body can be checked."""

import hashlib
import random
import re
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self


def body_of(url: str, length: int) -> bytes:
    seed = hashlib.shake_128(url.encode()).digest(min(length, 4099))  # A prime, so that no slice repeats another.
    return (seed * (length // 4099 + 1))[:length]


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: "Origin"

    def do_GET(self) -> None:
        url = self.headers["Host"] + self.path
        if (length := self.server.length_of(url)) is None:
            self.answer(404, {}, b"")
        else:
            self.send_file(body_of(url, length), {"Cache-Control": "max-age=2000000000"})

    do_HEAD = do_GET

    def send_file(self, body: bytes, headers: dict[str, str]) -> None:
        tag = f'"{hashlib.sha1(body[:4099], usedforsecurity=False).hexdigest()[:16]}"'
        headers = {"ETag": tag, "Content-Type": "video/mp2t", "Accept-Ranges": "bytes"} | headers
        if self.headers["If-None-Match"] == tag:
            self.answer(304, headers, b"")
        elif (ranged := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")) and int(ranged[1]) < len(body):
            first, last = int(ranged[1]), min(int(ranged[2] or len(body)), len(body) - 1)
            self.answer(206, headers | {"Content-Range": f"bytes {first}-{last}/{len(body)}"}, body[first : last + 1])
        else:
            self.answer(200, headers, body)

    def answer(self, status: int, headers: dict[str, str], body: bytes) -> None:
        headers = headers if status == 304 else {"Content-Length": str(len(body))} | headers
        head = f"HTTP/1.1 {status} \r\n" + "".join(f"{name}: {value}\r\n" for name, value in headers.items()) + "\r\n"
        self.wfile.write(head.encode() + (b"" if self.command == "HEAD" else body))

    def log_message(self, *_: Any) -> None:
        pass


class Origin(ThreadingHTTPServer):
    request_queue_size, block_on_close = 256, False

    def __init__(self, length_of: Callable[[str], int | None], handler: type[Handler] = Handler) -> None:
        super().__init__(("127.0.0.1", 0), handler)
        self.length_of, self.address = length_of, f"127.0.0.1:{self.server_address[1]}"

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, *_: object) -> None:
        """nginx drops connections when it reloads."""


def free_ports(count: int) -> list[int]:
    """From below the range that outgoing connections use, so that none of those takes one meanwhile."""
    ports: list[int] = []
    for port in random.SystemRandom().sample(range(10_000, 32_000), 22_000):
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            ports.append(port)
        if len(ports) == count:
            break
    return ports
