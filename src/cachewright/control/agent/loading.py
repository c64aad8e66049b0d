"""Loading one file into the pins. It goes through this cache's nginx, which knows only its origins and peers."""

import hashlib
import http.client
import shutil
from collections.abc import Callable
from contextlib import closing
from email.message import Message
from typing import NamedTuple

from cachewright.control.nginx.config import Local
from cachewright.control.nginx.process import Nginx
from cachewright.errors import CachewrightError
from cachewright.version import VERSION

_CHUNK = 1 << 18
_SPARE_DISK = 1 << 24  # Left for the logs and the agent's own state.


class LoadError(CachewrightError):
    """This file can't be pinned now."""


class Version(NamedTuple):
    length: int
    validator: str


class Loader:
    def __init__(self, nginx: Nginx, local: Local, on_bytes: Callable[[int], None]) -> None:
        self._nginx, self._local, self._on_bytes = nginx, local, on_bytes

    def describe(self, url: str) -> Version:
        """As the origin has it now."""
        headers = self._ask("HEAD", "fetch", url, "fill")[0]
        control = ",".join(headers.get_all("Cache-Control", [])).lower()
        varies = {name.strip().lower() for line in headers.get_all("Vary", []) for name in line.split(",")}
        if "private" in control or "no-store" in control or "Set-Cookie" in headers or varies - {"accept-encoding"}:
            raise LoadError(f"{url}: the origin doesn't let it be shared")
        if not headers.get("Content-Length", "").isdigit():
            raise LoadError(f"{url}: the origin gives no length, so a copy can't be checked")
        return _version(headers)

    def load(self, url: str, expected: Version, peer: int | None, reactive_pool: int | None) -> None:
        """From the first source whose copy is the origin's version, and is then found whole on the disk."""
        if shutil.disk_usage(self._nginx.folder).free < expected.length + _SPARE_DISK:
            raise LoadError(f"{url}: the disk is full")
        at_hand = self._nginx.file_of(f"reactive/{reactive_pool}", url, flat=bool(self._local.scale)).exists()
        sources = [*(["reactive"] if at_hand else []), *([] if peer is None else [f"peers_{peer}"]), "fill"]
        for source in sources:
            try:
                self._load_from(source, url, expected)
            except LoadError:
                self._nginx.file_of("pins", url).unlink(missing_ok=True)
                if source == sources[-1]:
                    raise
            else:
                return

    def _load_from(self, source: str, url: str, expected: Version) -> None:
        _, length, digest = self._ask("GET", "fill", url, source, expected)
        if length != expected.length:
            raise LoadError(f"{url}: {length} bytes came, not {expected.length}")
        self._nginx.mark()  # A moment for nginx to move the file into place, which it does after the last byte.
        try:
            with self._nginx.file_of("pins", url).open("rb") as file:
                file.seek(-length, 2)
                stored = hashlib.file_digest(file, "sha256").digest()
        except OSError as error:
            raise LoadError(f"{url}: nginx didn't store it ({error.strerror})") from None
        if stored != digest:
            raise LoadError(f"{url}: what is on the disk is not what came")

    def _ask(
        self, method: str, server: str, url: str, route: str, expected: Version | None = None
    ) -> tuple[Message, int, bytes]:
        """http.client sends the path as it is, and follows no redirect."""
        host, slash, path = url.partition("/")
        headers = {
            "Host": server,
            "User-Agent": f"cachewright/{VERSION}",
            "X-Cachewright-Host": host,
            "X-Cachewright-Secret": self._local.secret,
            "X-Cachewright-Route": route,
        }
        length, digest = 0, hashlib.sha256()
        try:
            with closing(self._nginx.connect()) as connection:
                connection.putrequest(method, slash + path, skip_host=True, skip_accept_encoding=True)
                for name, value in headers.items():
                    connection.putheader(name, value)
                connection.endheaders()
                response = connection.getresponse()
                if response.status != http.client.OK:
                    raise LoadError(f"{url}: status {response.status}")
                changed = expected is not None and _version(response.headers) != expected
                while chunk := response.read(_CHUNK):
                    length += len(chunk)
                    digest.update(chunk)
                    self._on_bytes(len(chunk) * (route != "reactive"))
                if changed:
                    raise LoadError(f"{url}: it is not the version that the origin described")
                return response.headers, length, digest.digest()
        except (OSError, http.client.HTTPException) as error:
            raise LoadError(f"{url}: {error!r}") from None


def _version(headers: Message) -> Version:
    length = headers.get("Content-Length", "")
    return Version(int(length) if length.isdigit() else -1, headers.get("ETag") or headers.get("Last-Modified", ""))
