"""Posting a message to another server's peer port. Its nginx hands it to the socket that the topic names."""

import http.client
import ssl
from contextlib import suppress

from cachewright.control.protocol.orders import PEER_NAME, Orders, PeerTls

_TIMEOUT = 2.0
_BYTES_PER_SECOND = 1e6


class Transport:
    """Keeps a connection to each address. `post` may be called from several threads."""

    def __init__(self, topic: str) -> None:
        self._path = f"/{topic}"
        self._peer_tls: PeerTls | None = None
        self._tls: ssl.SSLContext | None = None
        self._idle: dict[str, http.client.HTTPConnection] = {}

    def follow(self, orders: Orders) -> None:
        self._headers = {"Host": "messages", "X-Cachewright-Secret": orders.peer_secret}
        if orders.peer_tls != self._peer_tls:
            self._peer_tls = orders.peer_tls
            self._tls = ssl.create_default_context(cadata=orders.peer_tls.certificate) if orders.peer_tls else None
            self.close()

    def post(self, address: str, body: bytes) -> int | None:
        """Return the status of the answer, or None if there was none."""
        with suppress(OSError, http.client.HTTPException):
            if kept := self._idle.pop(address, None):
                # nginx closes idle connections when it reloads.
                with suppress(ConnectionError, ssl.SSLError, http.client.HTTPException):
                    return self._post_on(kept, address, body)
            return self._post_on(_PeerConnection(address, self._tls), address, body)
        return None

    def close(self) -> None:
        """Close the connections that are idle."""
        for address in list(self._idle):
            if connection := self._idle.pop(address, None):
                connection.close()

    def _post_on(self, connection: http.client.HTTPConnection, address: str, body: bytes) -> int:
        try:
            if connection.sock is None:
                connection.connect()
            connection.sock.settimeout(_TIMEOUT + len(body) / _BYTES_PER_SECOND)
            connection.request("POST", self._path, body, self._headers)
            response = connection.getresponse()
            response.read(1000)  # Enough for nginx's page of an error.
        except BaseException:
            connection.close()
            raise
        self._idle[address] = connection
        return response.status


class _PeerConnection(http.client.HTTPConnection):
    def __init__(self, address: str, tls: ssl.SSLContext | None) -> None:
        super().__init__(address, timeout=_TIMEOUT)
        self._tls = tls

    def connect(self) -> None:
        super().connect()
        if self._tls is not None:
            self.sock = self._tls.wrap_socket(self.sock, server_hostname=PEER_NAME)
