"""Running the API on a socket."""

import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import uvicorn
from fastapi import FastAPI

from cachewright.errors import CachewrightError


@contextmanager
def serving(app: FastAPI, addresses: Sequence[str], certificate: tuple[str, str] | None = None) -> Iterator[str]:
    """On a thread of its own. Yields the URL of its first address."""
    chain, key = certificate or (None, None)
    config = uvicorn.Config(
        app,
        log_level="error",
        ssl_certfile=chain,
        ssl_keyfile=key,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=2,
    )
    config.load()  # So that a bad certificate fails here.
    server = uvicorn.Server(config)
    with ExitStack() as stack:
        listeners = [stack.enter_context(listening_on(address)) for address in addresses]
        thread = threading.Thread(target=server.run, args=(listeners,), daemon=True)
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


def listening_on(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host.strip("[]"), int(port)), family=family)
    except OSError as error:
        raise CachewrightError(f"Can't listen on {address}: {error.strerror}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
