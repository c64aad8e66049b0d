"""Following nginx's access log across rotation.

A file is known by its first line, so it is the same file after it is renamed, copied or compressed.
"""

import builtins
import gzip
import hashlib
import re
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from pydantic_core import from_json

from cachewright.control.protocol.reports import REPORT_ROWS
from cachewright.model.naming import LONGEST_URL

_REMEMBERED = 1000  # Files.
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
        )

    @property
    def is_demand(self) -> bool:
        is_file = self.method == "GET" and self.status in ("200", "206") and self.bytes > 0
        return is_file and len(self.url) <= LONGEST_URL

    @property
    def is_hit(self) -> bool:
        return self.source.startswith(("pin", "reactive"))


class AccessLog:
    def __init__(self, folder: Path, resolution: float = 60.0) -> None:
        """Times are reported rounded down to the `resolution`."""
        self._folder = folder
        self.resolution = resolution
        self._finished: set[tuple[str, int, int]] = set()  # Archives, which are slow to look into again.

    def read(self, offsets: Mapping[str, int]) -> tuple[list[Entry], dict[str, int]]:
        """The next whole lines past `offsets`, and the offsets after them."""
        offsets = dict(offsets)
        lines = list[bytes]()
        for path in sorted(self._folder.glob("access.log*"), reverse=True):
            # A file may be renamed away, or be half compressed, just now. It will be there next time.
            with suppress(FileNotFoundError, EOFError, zlib.error, gzip.BadGzipFile):
                self._read_file(path, offsets, lines)
        return list(self.entries(lines)), dict(list(offsets.items())[-_REMEMBERED:])

    def entries(self, lines: Iterable[bytes]) -> Iterable[Entry]:
        """A full disk can leave a broken line, which is passed over."""
        for line in lines:
            with suppress(ValueError, KeyError, TypeError):
                yield Entry.parse(line)

    def _read_file(self, path: Path, offsets: dict[str, int], lines: list[bytes]) -> None:
        identity = path.name, path.stat().st_size, path.stat().st_mtime_ns
        if identity in self._finished:
            return
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            if not (first := file.readline()).endswith(b"\n"):
                return
            name = hashlib.sha256(first).hexdigest()[:24]
            before = len(lines)
            offsets[name] = file.seek(offsets.pop(name, 0)) if path.suffix != ".gz" else offsets.get(name, 0)
            file.seek(offsets[name])
            while len(lines) < REPORT_ROWS and (line := file.readline()).endswith(b"\n"):
                lines.append(line)
                offsets[name] += len(line)
            if path.suffix == ".gz" and before == len(lines) < REPORT_ROWS:
                self._finished.add(identity)
