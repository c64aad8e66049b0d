"""Running the API on a socket."""

import asyncio
import math
import socket
import ssl
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache

import uvicorn
from fastapi import FastAPI

from cachewright.control.controller.web.connections import Connections, Listener, Timeouts
from cachewright.control.protocol.key_pairs import KeyPair
from cachewright.control.protocol.renewal import OwnCertificate
from cachewright.errors import CachewrightError


@contextmanager
def serving(
    app: FastAPI, addresses: Sequence[str], certificate: OwnCertificate | None = None, timeouts: Timeouts = Timeouts()
) -> Iterator[str]:
    """On a thread of its own. Yields the URL of its first address."""
    connections = Connections(app, timeouts)
    config = uvicorn.Config(
        connections,
        proxy_headers=False,  # A connection is known by its client's own address.
        log_level="error",
        timeout_keep_alive=math.ceil(timeouts.idle),
        timeout_graceful_shutdown=2,
    )
    config.load()
    config.ssl = _renewing_context(certificate) if certificate else None
    server = uvicorn.Server(config)
    with ExitStack() as stack:
        listeners = [stack.enter_context(Listener(listening_on(address), connections)) for address in addresses]
        thread = threading.Thread(target=asyncio.run, args=[_serve(server, listeners, connections)], daemon=True)
        thread.start()
        try:
            while not server.started and thread.is_alive():
                time.sleep(0.01)
            host = addresses[0].rpartition(":")[0]
            port = listeners[0].getsockname()[1]
            yield f"{'https' if certificate else 'http'}://{host}:{port}"
        finally:
            server.should_exit = True
            thread.join()


def _renewing_context(certificate: OwnCertificate) -> ssl.SSLContext:
    """Return a context that gives each new connection the current pair."""

    @lru_cache(1)
    def context_of(_: KeyPair) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate.copy)
        return context

    def choose(connection: ssl.SSLObject | ssl.SSLSocket, _name: str | None, _first: object) -> None:
        connection.context = context_of(certificate.pair)

    first = context_of(certificate.pair)
    first.sni_callback = choose  # OpenSSL calls it also for a client that sends no name.
    return first


async def _serve(server: uvicorn.Server, listeners: Sequence[socket.socket], connections: Connections) -> None:
    sweeper = asyncio.create_task(connections.keep_sweeping())
    await server.serve(list(listeners))
    sweeper.cancel()


def listening_on(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host.strip("[]"), int(port)), family=family)
    except OSError as error:
        raise CachewrightError(f"Can't listen on {address}: {error.strerror}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
