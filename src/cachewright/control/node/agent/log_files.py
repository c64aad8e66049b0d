"""Keeping nginx's logs there, and within their space."""

import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

DEFAULT_SPACE = 2e9
_MOST_OF_THE_DISK = 0.1
_ALWAYS_OPEN = ("access.log", "peers.log", "fill.log", "error.log")
_ROTATED = ".rotated-"
_SHARE_OF_ONE = 0.1  # So the four that are open, and the tenants' together, take half of the space, and the rest half.


class LogFiles:
    def __init__(self, folder: Path, space: float | None, reopen: Callable[[], None]) -> None:
        self._folder = folder
        self._space = space or min(DEFAULT_SPACE, _MOST_OF_THE_DISK * shutil.disk_usage(folder).total)
        self._longest = _SHARE_OF_ONE * self._space
        self._reopen = reopen

    def rotate(self) -> None:
        """Rename the logs that have grown too long, and have nginx begin anew any that is missing."""
        self._folder.mkdir(0o750, parents=True, exist_ok=True)
        (self._folder / "tenants").mkdir(exist_ok=True)
        paths = [self._folder / name for name in _ALWAYS_OPEN]
        tenants = list(self._folder.glob("tenants/*.log"))  # nginx begins these anew by itself.
        for group in (*([path] for path in paths), tenants):
            for path in group:
                if path.is_file() and not path.is_symlink() and path.stat().st_size > self._longest / len(group):
                    path.rename(f"{path}{_ROTATED}{time.time_ns()}")
        if not all(path.exists() for path in paths):
            self._reopen()

    def surplus(self) -> list[Path]:
        """Return the rotated files for which there is no room: the oldest. The last access log stays, to be read."""
        newest_first = sorted(self._folder.rglob(f"*{_ROTATED}*"), key=_time_of, reverse=True)
        last_access_log = next(filter(self.is_access_log, newest_first), None)
        total = 0
        surplus = []
        for path in newest_first:
            with suppress(FileNotFoundError):  # It may have been shipped just now.
                total += path.stat().st_size
            if total > self._space / 2 and path != last_access_log:
                surplus.append(path)
        return surplus

    def is_access_log(self, path: Path) -> bool:
        return path.parent == self._folder and path.name.startswith("access.log")


def _time_of(path: Path) -> str:
    return path.name.partition(_ROTATED)[2]
