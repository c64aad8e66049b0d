"""Reading nginx's cache files. Each has a fixed record, the key, the response's header, and then the body."""

import hashlib
import http.client
import io
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from email.message import Message
from pathlib import Path

# ngx_http_file_cache_header_t, which is the same from 1.11.10 on.
_RECORD = struct.Struct("@NqqqqqIHHH")
_VERSION, _VALID_OFFSET, _RECORD_SIZE = 5, struct.calcsize("@N"), 336
_KEY_PREFIX = b"\nKEY: "
_FIRST_READ = 2048


@dataclass(frozen=True)
class CacheFile:
    path: Path
    key: str  # The URL, then any `origin=` and `bytes=`, with spaces between.
    valid_until: int
    began: int  # The second in which its response came, or was last renewed.
    header: bytes
    length: int  # Of its body.
    size: int

    @property
    def url(self) -> str:
        return self.key.partition(" ")[0]

    @property
    def is_unfinished(self) -> bool:
        return "." in self.path.name

    def headers(self) -> Message:
        return http.client.parse_headers(io.BytesIO(self.header.partition(b"\n")[2]))

    def expire(self) -> None:
        """The next request for it revalidates it."""
        with suppress(FileNotFoundError), self.path.open("r+b") as file:
            file.seek(_VALID_OFFSET)
            file.write(struct.pack("@q", 1))

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)


def paths_in(folder: Path) -> Iterator[Path]:
    for parent, _, names in os.walk(folder):
        yield from (Path(parent, name) for name in names)


def read_cache_file(path: Path) -> CacheFile | None:
    """None if it is gone, or isn't one that nginx would serve."""
    try:
        with path.open("rb", buffering=0) as file:
            start = file.read(_FIRST_READ)
            version, valid_until, _, _, _, began, *_, header_start, body_start = _RECORD.unpack_from(start)
            start += file.read(max(body_start - len(start), 0))
            size = os.fstat(file.fileno()).st_size
    except (FileNotFoundError, struct.error):
        return None
    if version != _VERSION:
        return None
    key = start[_RECORD_SIZE + len(_KEY_PREFIX) : header_start - 1].decode("latin-1")
    return CacheFile(path, key, valid_until, began, start[header_start:body_start], size - body_start, size)


def cache_files(folder: Path) -> Iterator[CacheFile]:
    return filter(None, map(read_cache_file, paths_in(folder)))


def path_of(folder: Path, key: str, levels: int) -> Path:
    """nginx names a file by its key's MD5, so no URL can lead out of the folder."""
    name = hashlib.md5(key.encode(), usedforsecurity=False).hexdigest()
    return folder / name[-levels:] / name
