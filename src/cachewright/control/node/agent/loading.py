"""Loading one file into the pins. It goes through this cache's nginx, which knows only its origins and peers."""

import hashlib
import http.client
import re
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from email.message import Message
from pathlib import Path
from typing import NamedTuple

from cachewright.control.node.agent.lookups import REASONS
from cachewright.control.node.nginx.config import peers_upstream
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.cache_files import path_of
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.errors import CachewrightError
from cachewright.model.tenant import host_of
from cachewright.version import VERSION

_CHUNK = 1 << 18
_HEAD_REFUSED = (403, 405, 501)
_FINAL = (301, 302, 303, 307, 308, 404, 410)
_STORING_SECONDS = 2
OnLoaded = Callable[[str, str, int], None]  # Told of each file's host, source and bytes.


class LoadError(CachewrightError):
    """This file can't be pinned now."""


class UnpinnableError(LoadError):
    """The origin's answer rules this file out, so asking again soon is of no use."""


class Version(NamedTuple):
    length: int
    validator: str


class Loader:
    def __init__(self, nginx: Nginx, pins: PinStore, on_bytes: Callable[[int], None], on_loaded: OnLoaded) -> None:
        self._nginx = nginx
        self._pins = pins
        self._on_bytes = on_bytes
        self._on_loaded = on_loaded

    def describe(self, url: str) -> Version:
        """As the origin has it now."""
        headers = self._ask("HEAD", "fetch", url, "fill")[0]
        if (reason := _why_unpinnable(headers)) is not None:
            raise UnpinnableError(f"{url}: {reason}")
        return _version(headers)

    def load(self, url: str, expected: Version, peer: str | None, reactive: Sequence[Path]) -> Disk:
        """From the first source whose copy is the origin's version, and is then found whole on the disk it returns.

        `reactive` are the folders of the reactive part that it may be taken from.
        """
        if all(disk.state != "ok" for disk in self._pins.disks.all):
            raise LoadError(f"{url}: every disk is full, or can't be written")
        at_hand = any(path_of(folder, url, self._pins.levels).exists() for folder in reactive)
        sources = [*(["reactive"] if at_hand else []), *([] if peer is None else [peers_upstream([peer])]), "fill"]
        for source in sources[:-1]:
            with suppress(LoadError):
                return self._load_whole(source, url, expected)
        return self._load_whole(sources[-1], url, expected)

    def _load_whole(self, source: str, url: str, expected: Version) -> Disk:
        self._pins.delete_files([url])  # What a broken-off fill left would be taken for this one's.
        try:
            return self._load_from(source, url, expected)
        except LoadError:
            self._pins.delete_files([url])
            raise

    def _load_from(self, source: str, url: str, expected: Version) -> Disk:
        headers, length, digest = self._ask("GET", "fill", url, source, expected)
        self._on_loaded(host_of(url), headers.get("X-Cachewright-From", ""), length)
        if length != expected.length:
            raise LoadError(f"{url}: {length} bytes came, not {expected.length}")
        disk = self._await_file(url)
        try:
            with self._pins.path_on(disk, url).open("rb") as file:
                file.seek(-length, 2)
                stored = hashlib.file_digest(file, "sha256").digest()
        except OSError as error:
            raise LoadError(f"{url}: nginx didn't store it ({error.strerror})") from None
        if stored != digest:
            raise LoadError(f"{url}: what is on the disk is not what came")
        return disk

    def _await_file(self, url: str) -> Disk:
        """nginx moves a file into place only after it has sent the last byte."""
        deadline = time.monotonic() + _STORING_SECONDS
        while (found := self._pins.find(url)) is None:
            if time.monotonic() > deadline:
                raise LoadError(f"{url}: nginx didn't store it")
            time.sleep(0.001)
        return found[0]

    def _ask(
        self, method: str, server: str, url: str, route: str, expected: Version | None = None
    ) -> tuple[Message, int, bytes]:
        """http.client sends the path as it is, and follows no redirect."""
        host, slash, path = url.partition("/")
        headers = {
            "Host": server,
            "User-Agent": f"cachewright/{VERSION}",
            "X-Cachewright-Host": host,
            "X-Cachewright-Secret": self._nginx.local.secret,
            "X-Cachewright-Route": route,
        }
        length = 0
        digest = hashlib.sha256()
        try:
            with closing(self._nginx.connect()) as connection:
                connection.putrequest(method, slash + path, skip_host=True, skip_accept_encoding=True)
                for name, value in headers.items():
                    connection.putheader(name, value)
                connection.endheaders()
                response = connection.getresponse()
                if method == "HEAD" and response.status in _HEAD_REFUSED:
                    return self._ask("GET", server, url, route)
                if response.status != http.client.OK:
                    is_final = server == "fetch" and response.status in _FINAL
                    raise (UnpinnableError if is_final else LoadError)(f"{url}: status {response.status}")
                if server == "fetch":
                    return response.headers, 0, b""
                if route == "fill" and (outcome := response.headers.get("X-Cw-Outcome")):
                    raise LoadError(f"{url}: {REASONS.get(outcome, outcome)}")
                # The origin's own answer is its version, though each server of a farm may have another ETag for it.
                changed = expected is not None and route != "fill" and _version(response.headers) != expected
                while chunk := response.read1(_CHUNK):
                    length += len(chunk)
                    digest.update(chunk)
                    self._on_bytes(len(chunk) * (route != "reactive"))
                if changed:
                    raise LoadError(f"{url}: it is not the version that the origin described")
                return response.headers, length, digest.digest()
        except (OSError, http.client.HTTPException) as error:
            raise LoadError(f"{url}: {error!r}") from None


def _why_unpinnable(headers: Message) -> str | None:
    """From the fetch server's verdict. A pin that had to be revalidated for every request would save too little."""
    if (reason := headers.get("X-Cw-Bypass")) is not None:
        return f"the origin doesn't let it be shared ({reason})"
    if "Vary" in headers:
        return f"it varies with {headers['Vary']}"
    if _is_never_fresh(headers):
        return "it is never fresh"
    if not headers.get("Content-Length", "").isdigit():
        return "the origin gives no length, so a copy can't be checked"
    return None


def _is_never_fresh(headers: Message) -> bool:
    expires = headers.get("X-Accel-Expires", "")
    if (born := headers.get("X-Cw-Born")) is not None:
        return int(expires.removeprefix("@")) < int(born)
    # Without Lua, nginx is given a TTL only where it isn't to read the origin's own.
    control = ",".join(headers.get_all("Cache-Control", []))
    return expires == "0" if expires else re.search(r"(?i)max-?age=0+\b", control) is not None


def _version(headers: Message) -> Version:
    length = headers.get("Content-Length", "")
    has_strong_etag = headers.get("ETag", "").startswith('"')
    modified = "" if has_strong_etag else headers.get("Last-Modified", "")
    return Version(int(length) if length.isdigit() else -1, headers.get("ETag", "") + modified)
