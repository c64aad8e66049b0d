"""Running the API on a socket."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.web import build_app
from cachewright.errors import CachewrightError


@contextmanager
def serving(controller: Controller, address: str, certificate: tuple[str, str] | None = None) -> Iterator[str]:
    """On a thread of its own. Yields its URL."""
    host, _, port = address.rpartition(":")
    try:
        listener = socket.create_server(
            (host.strip("[]"), int(port)), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise CachewrightError(f"Can't listen on {address}: {error.strerror}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    chain, key = certificate or (None, None)
    config = uvicorn.Config(
        build_app(controller),
        log_level="error",
        ssl_certfile=chain,
        ssl_keyfile=key,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=2,
    )
    config.load()  # So that a bad certificate fails here.
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        while not server.started and thread.is_alive():
            time.sleep(0.01)
        yield f"{'https' if certificate else 'http'}://{host}:{listener.getsockname()[1]}"
    finally:
        server.should_exit = True
        thread.join()
        listener.close()
