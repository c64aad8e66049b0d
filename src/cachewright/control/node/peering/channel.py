"""Signed messages between caches. They go to the other cache's peer port, and nginx hands them to a socket there."""

import asyncio
import hashlib
import hmac
import http.client
import ssl
import struct
import time
from collections.abc import Callable
from contextlib import suppress

from cachewright.control.protocol.orders import LONGEST_MESSAGE, PEER_NAME, Orders
from cachewright.errors import CachewrightError

_ENVELOPE = struct.Struct("<32sIId")  # The signature; then the sender, the recipient and the time that it covers.
_SIGNATURE = 32
_OLDEST = 600  # Seconds, with room for clocks that differ.
_TIMEOUT, _BYTES_PER_SECOND = 2.0, 1e6


class RefusedError(CachewrightError):
    """A message that isn't from a cache of this network, for this one, now."""


def number_of(orders: Orders) -> int:
    return orders.servers.index(orders.server(orders.name))


class Channel:
    """One topic's messages, from and to servers by their numbers. `send` may be called from several threads."""

    def __init__(self, orders: Orders, topic: str, context: str = "") -> None:
        """Only messages that were sent under the same `context` are taken."""
        self._orders, self._topic, self._me = orders, topic, number_of(orders)
        self._key = hashlib.sha256(f"{orders.message_key} {topic} {context}".encode()).digest()
        self._tls = ssl.create_default_context(cadata=orders.peer_tls.certificate) if orders.peer_tls else None
        self._idle: dict[int, http.client.HTTPConnection] = {}
        self._latest: dict[int, float] = {}

    def send(self, recipient: int, payload: bytes) -> bool:
        """Whether it was taken. Send a recipient's messages one at a time: one that is overtaken is refused."""
        body = self.seal(recipient, payload)
        kept = self._idle.pop(recipient, None)
        # nginx closes idle connections when it reloads.
        taken = kept and self._post(recipient, kept, body)
        if taken is None:
            taken = self._post(recipient, self._connect(recipient), body)
        return bool(taken)

    def seal(self, recipient: int, payload: bytes) -> bytes:
        covered = _ENVELOPE.pack(b"", self._me, recipient, time.time())[_SIGNATURE:] + payload
        return hmac.digest(self._key, covered, "sha256") + covered

    def open(self, body: bytes) -> tuple[int, bytes]:
        """The sender and the payload."""
        signature, covered = body[:_SIGNATURE], body[_SIGNATURE:]
        if len(body) < _ENVELOPE.size or not hmac.compare_digest(signature, hmac.digest(self._key, covered, "sha256")):
            raise RefusedError("Its signature is wrong.")
        _, sender, recipient, sent = _ENVELOPE.unpack_from(body)
        if recipient != self._me or sent < time.time() - _OLDEST or sent <= self._latest.get(sender, 0):
            raise RefusedError("It is for another cache, or has been sent before, or the clocks differ.")
        self._latest[sender] = sent
        return sender, body[_ENVELOPE.size :]

    def close(self) -> None:
        while self._idle:
            self._idle.popitem()[1].close()

    def _connect(self, recipient: int) -> http.client.HTTPConnection:
        return _PeerConnection(self._orders.servers[recipient].address, self._tls)

    def _post(self, recipient: int, connection: http.client.HTTPConnection, body: bytes) -> bool | None:
        """None if the connection was closed."""
        headers = {"Host": "messages", "X-Cachewright-Secret": self._orders.peer_secret}
        try:
            if connection.sock is None:
                connection.connect()
            connection.sock.settimeout(_TIMEOUT + len(body) / _BYTES_PER_SECOND)
            connection.request("POST", f"/{self._topic}", body, headers)
            response = connection.getresponse()
            response.read(1000)
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            return False if isinstance(error, TimeoutError) else None
        if response.status == http.client.NO_CONTENT:
            self._idle[recipient] = connection
            return True
        connection.close()
        return False


class _PeerConnection(http.client.HTTPConnection):
    def __init__(self, address: str, tls: ssl.SSLContext | None) -> None:
        super().__init__(address, timeout=_TIMEOUT)
        self._tls = tls

    def connect(self) -> None:
        super().connect()
        if self._tls is not None:
            self.sock = self._tls.wrap_socket(self.sock, server_hostname=PEER_NAME)


class FromNginx(asyncio.Protocol):
    """What lua/cachewright/manager.lua sends: lines, of which `message LENGTH` is followed by that many bytes."""

    def __init__(self, on_lines: Callable[[list[bytes]], bytes], on_message: Callable[[bytes], None]) -> None:
        self._on_lines, self._on_message, self._buffer = on_lines, on_message, bytearray()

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
        """nginx reuses a connection at once if its lines need no answer, so a message may come right behind them."""
        before_message = self._buffer.find(b"\nmessage\t")
        if (end := before_message if before_message >= 0 else self._buffer.rfind(b"\n")) >= 0:
            lines, self._buffer = bytes(self._buffer[:end]).split(b"\n"), self._buffer[end + 1 :]
            self._transport.write(self._on_lines(lines))

    def _take_message(self) -> None:
        start = self._buffer.find(b"\n") + 1
        if start and len(self._buffer) >= start + min(int(self._buffer[len("message") : start]), LONGEST_MESSAGE):
            body, self._buffer, answer = bytes(self._buffer[start:]), bytearray(), b"refused\n"
            with suppress(CachewrightError):
                self._on_message(body)
                answer = b"taken\n"
            self._transport.write(answer)
