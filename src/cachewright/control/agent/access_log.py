"""Following nginx's access log across rotation.

A file is known by its first line, so it is the same file after it is renamed, copied or compressed.
"""

import gzip
import hashlib
import json
import re
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cachewright.control.protocol import LONGEST_URL, REPORT_ROWS, Count

_REMEMBERED = 1000  # Files.
_RANGE = re.compile(r"bytes (\d{1,18})-\d+/(\d{1,18})")


class AccessLog:
    def __init__(self, folder: Path, resolution: float) -> None:
        self._folder, self._resolution = folder, resolution
        self._finished: set[tuple[str, int, int]] = set()  # Archives, which are slow to look into again.

    def read(self, offsets: Mapping[str, int]) -> tuple[list[Count], dict[str, int]]:
        """Counts of the next whole lines past `offsets`, and the offsets after them."""
        offsets, lines = dict(offsets), list[bytes]()
        for path in sorted(self._folder.glob("access.log*"), reverse=True):
            # A file may be renamed away, or be half compressed, just now. It will be there next time.
            with suppress(FileNotFoundError, EOFError, zlib.error, gzip.BadGzipFile):
                self._read_file(path, offsets, lines)
        return summed(parsed(lines), self._resolution), dict(list(offsets.items())[-_REMEMBERED:])

    def _read_file(self, path: Path, offsets: dict[str, int], lines: list[bytes]) -> None:
        identity = path.name, path.stat().st_size, path.stat().st_mtime_ns
        if identity in self._finished:
            return
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            if not (first := file.readline()).endswith(b"\n"):
                return
            name, before = hashlib.sha256(first).hexdigest()[:24], len(lines)
            offsets[name] = file.seek(offsets.pop(name, 0)) if path.suffix != ".gz" else offsets.get(name, 0)
            file.seek(offsets[name])
            while len(lines) < REPORT_ROWS and (line := file.readline()).endswith(b"\n"):
                lines.append(line)
                offsets[name] += len(line)
            if path.suffix == ".gz" and before == len(lines) < REPORT_ROWS:
                self._finished.add(identity)


def parsed(lines: Iterable[bytes]) -> Iterable[dict[str, Any]]:
    """The requests that count as demand. A full disk can leave a broken line, which is passed over."""
    for line in lines:
        try:
            entry = json.loads(line.decode(errors="replace"))
            entry |= {"time": float(entry["time"]), "bytes": float(entry["bytes"]), "url": entry["host"] + entry["url"]}
            wanted = entry["method"] == "GET" and entry["status"] in ("200", "206") and entry["bytes"] > 0
        except (ValueError, KeyError, TypeError):
            continue
        if wanted and len(entry["url"]) <= LONGEST_URL:
            yield entry


def summed(entries: Iterable[dict[str, Any]], resolution: float) -> list[Count]:
    sums: dict[tuple[float, str, float | None, float | None], list[float]] = {}
    for entry in entries:
        offset = size = None
        if ranged := _RANGE.fullmatch(entry["content_range"]):
            offset, size = float(ranged[1]), float(ranged[2])
        elif 0 < len(entry["content_length"]) <= 18 and not entry["content_range"]:
            size = float(entry["content_length"])
        time = entry["time"] // resolution * resolution if resolution else entry["time"]
        own = sums.setdefault((time, entry["url"], size, offset), [0, 0.0, 0])
        own[:] = own[0] + 1, own[1] + entry["bytes"], own[2] + entry["from"].startswith(("pin", "reactive"))
    return [
        Count(time=time, url=url, size=size, offset=offset, requests=int(requests), bytes=sent, hits=int(hits))
        for (time, url, size, offset), (requests, sent, hits) in sums.items()
    ]
