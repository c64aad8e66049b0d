"""Following nginx's access log across rotation.

A file is known by its first line, so it is the same file after it is renamed, copied or compressed.
"""

import builtins
import gzip
import hashlib
import os
import re
import time
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import BinaryIO, NamedTuple, Self

from pydantic_core import from_json

from cachewright.control.protocol.reports import REPORT_ROWS
from cachewright.model.naming import LONGEST_URL

_REMEMBERED = 1000  # Files.
_REOPENING_SECONDS, _LONGEST_HELD_SECONDS = 5, 60
_RANGE = re.compile(r"bytes (\d{1,18})-\d+/(\d{1,18})")


class Entry(NamedTuple):
    """A line in the format of templates/logging.conf."""

    time: float
    method: str
    status: str
    host: str
    url: str  # With its host.
    bytes: float
    size: float | None  # Of the whole file, if the response told.
    offset: float | None  # Of a range.
    source: str
    slices: str
    bypass: str
    by_origin: bool
    request_id: str
    first_byte: float | None = 0  # Seconds. nginx's clock stands still while it serves a hit.
    seconds: float = 0  # Until its last byte.

    @classmethod
    def parse(cls, line: builtins.bytes) -> Self:
        fields = from_json(line.decode(errors="replace"))
        offset = size = None
        if ranged := _RANGE.fullmatch(fields["content_range"]):
            offset = float(ranged[1])
            size = float(ranged[2])
        elif 0 < len(fields["content_length"]) <= 18 and not fields["content_range"]:
            size = float(fields["content_length"])
        return cls(
            float(fields["time"]),
            fields["method"],
            fields["status"],
            fields["host"],
            fields["host"] + fields["url"],
            float(fields["bytes"]),
            size,
            offset,
            fields["from"],
            fields.get("slices", ""),
            fields.get("bypass", ""),
            bool(fields.get("by_origin")),
            fields.get("request_id", ""),
            _seconds(fields.get("first_byte", "")),
            float(fields.get("request_time") or 0),
        )

    @property
    def is_demand(self) -> bool:
        is_file = self.method == "GET" and self.status in ("200", "206") and self.bytes > 0
        return is_file and len(self.url) <= LONGEST_URL

    @property
    def is_hit(self) -> bool:
        return self.source.startswith(("pin", "reactive"))


def _seconds(text: str) -> float | None:
    """Total the times of a request's lookups. With a dash for the last, its viewer left first."""
    if text.endswith("-"):
        return None
    return sum(map(float, re.findall(r"[\d.]+", text))) if text else 0


class AccessLog:
    def __init__(self, folder: Path, resolution: float = 60.0) -> None:
        """Times are reported rounded down to the `resolution`."""
        self._folder = folder
        self.resolution = resolution
        self._finished: set[tuple[str, int, int]] = set()  # Archives, which are slow to look into again.
        self._lock = Lock()
        self._held: dict[BinaryIO, float] = {}  # Open files, and when each was last found to be access.log.

    def hold(self) -> None:
        """Keep access.log open, so that its lines can be read even if it is deleted."""
        with self._lock, suppress(OSError):
            self._let_go(_LONGEST_HELD_SECONDS)
            path = self._folder / "access.log"
            same = (file for file in self._held if os.path.samestat(os.fstat(file.fileno()), path.stat()))
            self._held[next(same, None) or path.open("rb")] = time.monotonic()

    def read(self, offsets: Mapping[str, int]) -> tuple[list[Entry], dict[str, int]]:
        """The next whole lines past `offsets`, and the offsets after them."""
        before = offsets
        offsets = dict(offsets)
        lines = list[bytes]()
        with self._lock:
            for file in self._held:
                if not os.fstat(file.fileno()).st_nlink:
                    _read_lines(file, offsets, lines)
            for path in sorted(self._folder.glob("access.log*"), reverse=True):
                # A file may be renamed away, or be half compressed, just now. It will be there next time.
                with suppress(FileNotFoundError, EOFError, zlib.error, gzip.BadGzipFile):
                    self._read_file(path, offsets, lines)
            if offsets == before:
                self._let_go(_REOPENING_SECONDS)
        return list(self.entries(lines)), dict(list(offsets.items())[-_REMEMBERED:])

    def ends(self) -> dict[str, int]:
        """Return the offsets that are past every line there is."""
        offsets: dict[str, int] = {}
        while (later := self.read(offsets)[1]) != offsets:
            offsets = later
        return offsets

    def close(self) -> None:
        with self._lock:
            self._let_go(-1)

    def entries(self, lines: Iterable[bytes]) -> Iterable[Entry]:
        """A full disk can leave a broken line, which is passed over."""
        for line in lines:
            with suppress(ValueError, KeyError, TypeError):
                yield Entry.parse(line)

    def _read_file(self, path: Path, offsets: dict[str, int], lines: list[bytes]) -> None:
        identity = path.name, path.stat().st_size, path.stat().st_mtime_ns
        if identity in self._finished:
            return
        before = len(lines)
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            _read_lines(file, offsets, lines, is_archive=path.suffix == ".gz")
        if path.suffix == ".gz" and before == len(lines) < REPORT_ROWS:
            self._finished.add(identity)

    def _let_go(self, seconds: float) -> None:
        for file in [file for file, seen_at in self._held.items() if time.monotonic() > seen_at + seconds]:
            del self._held[file]
            file.close()


def unread_bytes(path: Path, offsets: Mapping[str, int]) -> int:
    with path.open("rb") as file:
        return path.stat().st_size - offsets.get(_name_of(file.readline()), 0)


def _name_of(first_line: bytes) -> str:
    return hashlib.sha256(first_line).hexdigest()[:24]


def _read_lines(
    file: BinaryIO | gzip.GzipFile, offsets: dict[str, int], lines: list[bytes], *, is_archive: bool = False
) -> None:
    file.seek(0)
    if not (first := file.readline()).endswith(b"\n"):
        return
    name = _name_of(first)
    # The offsets that were last used are the last to be forgotten.
    offsets[name] = offsets.get(name, 0) if is_archive else offsets.pop(name, 0)
    file.seek(offsets[name])
    while len(lines) < REPORT_ROWS and (line := file.readline()).endswith(b"\n"):
        lines.append(line)
        offsets[name] += len(line)
