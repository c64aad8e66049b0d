"""The file systems for content: whether each is well, and what becomes of one that wasn't."""

import errno
import hashlib
import logging
import math
import os
import re
import shutil
import time
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock
from typing import NamedTuple

from cachewright.control.node.spare import NO_ROOM
from cachewright.control.protocol.reports import DiskState
from cachewright.errors import CachewrightError, printable
from cachewright.model import units

MARKER = "cachewright.disk"  # It holds the number of the last purge that was done on the disk.
_DEFAULT_SHARE = 0.9  # Of the file system.
_SPARE_SHARE, _MOST_SPARE = 0.05, 256 << 20
FEWEST_INODES = 100
_FIRST_PATIENCE, _PATIENCE, _HUNG_SECONDS = 5, 0.5, 30
_MISSED_A_PURGE = "it has missed a purge, so its copies are being removed"
_log = logging.getLogger(__name__)


class DiskOption(NamedTuple):
    path: Path
    size: float | None = None


@dataclass(frozen=True)
class Disk:
    path: Path
    folder: str  # Of its reactive copies, under reactive/.
    is_state_folder: bool = False
    state: DiskState = "failed"
    problem: str = "it hasn't been checked yet"
    total: float = 0  # Of its file system.
    size: float = 0  # The most that its copies may take.
    spare: float = 0  # What they leave free of the file system. With under half of that left, it is full.
    mount: str | None = None
    epoch: int = 0  # It rises whenever the files may have changed unseen.

    @property
    def name(self) -> str:
        """Name it for nginx and for the index. The state folder may be moved."""
        return "state" if self.is_state_folder else hashlib.sha256(bytes(self.path)).hexdigest()[:10]

    @property
    def is_usable(self) -> bool:
        return self.state != "failed"

    @property
    def reactive(self) -> Path:
        return self.path / "reactive" / self.folder

    @property
    def pins(self) -> Path:
        return self.path / "pins"


class _Check(NamedTuple):
    began: float
    purged: int
    outcome: Future[Disk]


class Disks:
    """Any thread may read `all`, which is only ever replaced."""

    def __init__(
        self, options: Sequence[DiskOption], state: Path, state_folder: str, mounts: Mapping[str, str], purged: int
    ) -> None:
        """`state_folder` is the state's under reactive/. `mounts` has the mount point that each path was last under."""
        self._sizes = [option.size for option in options]
        self.all = tuple(_unchecked(option.path, state, state_folder, mounts) for option in options)
        state_disk = Disk(state, state_folder)
        if _read_marker(state_disk) is None:  # It may have copies, and be named as a disk later.
            note_purge(state_disk, purged)
        self._purged = purged  # The last that the server has done.
        self._lock = Lock()
        self._checks: dict[int, _Check] = {}
        self._threads = ThreadPoolExecutor(len(options))  # A disk that hangs holds up no other.
        self.check(_FIRST_PATIENCE)

    @property
    def usable(self) -> list[Disk]:
        return [disk for disk in self.all if disk.is_usable]

    def check(self, patience: float = _PATIENCE) -> None:
        """One thread checks. A check that takes longer than `patience` is taken up in a later call."""
        for place, disk in enumerate(self.all):
            if place not in self._checks:
                outcome = self._threads.submit(_check, disk, self._sizes[place], self._purged)
                self._checks[place] = _Check(time.monotonic(), self._purged, outcome)
        wait([check.outcome for check in self._checks.values()], patience)
        with self._lock:
            self._replace([self._outcome(place, disk) for place, disk in enumerate(self.all)])

    def require_purge(self, purged: int, cleared: Collection[str]) -> None:
        """Take the disks out of use on which a purge wasn't done. Each is emptied before it is used again."""
        with self._lock:
            self._purged = purged
            missed = [disk for disk in self.usable if disk.name not in cleared]
            self._replace([_failed(disk, _MISSED_A_PURGE) if disk in missed else disk for disk in self.all])

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _replace(self, disks: Sequence[Disk]) -> None:
        for old, new in zip(self.all, disks, strict=True):
            if (old.state != new.state or not (old.epoch or old.problem == new.problem)) and (new.problem or old.epoch):
                _log.warning("%s", printable(f"The disk {new.path} is {new.state}: {new.problem or 'it is in use'}."))
        self.all = tuple(disks)

    def _outcome(self, place: int, disk: Disk) -> Disk:
        began, purged, outcome = self._checks[place]
        if outcome.done():
            del self._checks[place]
            checked = outcome.result()
            has_returned = checked.is_usable and not disk.is_usable
            if has_returned and purged != self._purged:  # It was checked for an earlier purge.
                return disk
            return replace(checked, epoch=checked.epoch + has_returned)
        is_hung = disk.is_usable and time.monotonic() > began + _HUNG_SECONDS
        return _failed(disk, "it doesn't answer") if is_hung else disk


def note_purge(disk: Disk, purged: int) -> None:
    """Record that a purge is done on a disk. One that lacks it is cleared before it is used again."""
    with suppress(OSError):
        _write_marker(disk, purged)


def _failed(disk: Disk, problem: str) -> Disk:
    return replace(disk, state="failed", problem=problem)


def _unchecked(path: Path, state: Path, state_folder: str, mounts: Mapping[str, str]) -> Disk:
    if path.resolve() == state.resolve():
        return Disk(path, state_folder, is_state_folder=True)
    return Disk(path, "shared", mount=mounts.get(str(path)))


def _check(disk: Disk, size: float | None, purged: int) -> Disk:
    try:
        disk = replace(disk, mount=_mount_of(disk))
        disk.path.mkdir(parents=True, exist_ok=True)
        found = os.statvfs(disk.path)
        disk = _measured(disk, found.f_blocks * found.f_frsize, size)
        disk = replace(disk, epoch=disk.epoch + _prepare(disk, purged))
    except CachewrightError as error:
        return _failed(disk, str(error))
    except OSError as error:
        is_full = error.errno in NO_ROOM and disk.reactive.is_dir() and disk.pins.is_dir()
        return replace(disk, state="full" if is_full else "failed", problem=f"it can't be written: {error.strerror}")
    if (available := found.f_bavail * found.f_frsize) < disk.spare / 2:
        return replace(disk, state="full", problem=f"its file system has {units.scaled(available, 'B')} left")
    if found.f_files and found.f_favail < FEWEST_INODES:
        return replace(disk, state="full", problem="its file system has no inodes left")
    return replace(disk, state="ok", problem="")


def _measured(disk: Disk, total: float, size: float | None) -> Disk:
    if not total:
        raise CachewrightError("its file system doesn't say how large it is")
    if math.isclose(total, disk.total, rel_tol=0.05):  # On ZFS and Btrfs it wavers, and each change would be a reload.
        return disk
    spare = min(_SPARE_SHARE * total, _MOST_SPARE)
    return replace(disk, total=total, size=min(size or _DEFAULT_SHARE * total, total), spare=spare)


def _mount_of(disk: Disk) -> str | None:
    """Return the mount point that it is under. Raises CachewrightError if its last one is gone."""
    table = Path("/proc/self/mounts")
    if disk.is_state_folder or not table.exists():
        return None
    escaped = (line.split()[1] for line in table.read_bytes().splitlines())
    mounts = {os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), each)) for each in escaped}
    if disk.mount is not None and disk.mount not in mounts:
        raise CachewrightError(
            f"{disk.mount} is no longer mounted. Mount it, or start the agent once without this disk"
        )
    path = disk.path.resolve()
    return next((str(above) for above in (path, *path.parents) if str(above) in mounts), None)


def _prepare(disk: Disk, purged: int) -> bool:
    """Make it fit for use, and write to it. Returns whether its files are other than they were."""
    marked = _read_marker(disk)
    is_new = marked is None or not (disk.reactive.is_dir() and disk.pins.is_dir())
    if has_missed_a_purge := marked is not None and marked < purged:
        if disk.is_usable:
            raise CachewrightError(_MISSED_A_PURGE)
        for folder in (disk.path / "reactive", disk.pins):
            with suppress(FileNotFoundError):
                shutil.rmtree(folder)
    for folder in (disk.reactive, disk.pins):
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, f"{folder} is read-only")
    if marked is None or has_missed_a_purge:
        _write_marker(disk, purged)
    _write_through(disk)
    return is_new or has_missed_a_purge


def _read_marker(disk: Disk) -> int | None:
    """Return None for a disk that is new, wiped, or of a release that had no marker."""
    with suppress(FileNotFoundError, ValueError):
        return int((disk.path / MARKER).read_bytes())
    return None


def _write_marker(disk: Disk, purged: int) -> None:
    _overwrite(disk, b"%020d" % purged, offset=0)


def _write_through(disk: Disk) -> None:
    """Write a byte to the device itself: a read would come from memory, even after the device has died."""
    _overwrite(disk, b"\n", offset=20, flags=os.O_DSYNC)


def _overwrite(disk: Disk, content: bytes, offset: int, flags: int = 0) -> None:
    """Write into the marker in place, which needs no free space."""
    marker = os.open(disk.path / MARKER, os.O_WRONLY | os.O_CREAT | flags, 0o600)
    try:
        os.pwrite(marker, content, offset)
    finally:
        os.close(marker)
