"""Which of a site's servers a file belongs to. lua/cachewright/site.lua decides the same for each request."""

import hashlib
from collections.abc import Iterable, Iterator

from cachewright.control.protocol.orders import Pin, Server


def owner_of(url: str, servers: Iterable[str]) -> str:
    """By rendezvous hashing, so that only a lost server's own files move."""
    return max(servers, key=lambda name: hashlib.md5(f"{name} {url}".encode(), usedforsecurity=False).digest())


def sharing_with(server: Server, servers: Iterable[Server]) -> set[str]:
    """Those among which its site's files are divided. One that isn't usable keeps what it will own when it is back."""
    return {server.name, *(each.name for each in servers if each.site == server.site and each.is_usable)}


def own_part(server: str, sharing: set[str], pins: Iterable[Pin], room: float) -> Iterator[Pin]:
    """The files that belong to this server, as far as they fit. A title's files are taken to be of one size."""
    for pin in pins:
        urls = tuple(url for url in pin.urls if len(sharing) == 1 or owner_of(url, sharing) == server)
        if urls and (size := pin.size * len(urls) / len(pin.urls)) <= room:
            room -= size
            yield pin.model_copy(update={"urls": urls, "size": size})
