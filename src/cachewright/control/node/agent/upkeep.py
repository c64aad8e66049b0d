"""Looking after the machine: its disks, its logs and the agent's own state."""

import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

from cachewright.control.node.agent.access_log import AccessLog, unread_bytes
from cachewright.control.node.agent.error_log import ErrorLog
from cachewright.control.node.agent.log_files import LogFiles
from cachewright.control.node.agent.manager_process import ManagerProcess
from cachewright.control.node.agent.state import State
from cachewright.control.node.manager.service import Holdings
from cachewright.control.node.nginx.process import Nginx
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.control.protocol.reports import DiskStatus
from cachewright.errors import CachewrightError
from cachewright.model import units
from cachewright.model.clock import DAY

_LEAST_FREE = 1 << 16


class Upkeep:
    def __init__(
        self,
        state: State,
        nginx: Nginx,
        pins: PinStore,
        manager: ManagerProcess,
        access_log: AccessLog,
        log_space: float | None,
    ) -> None:
        self._state = state
        self._pins = pins
        self._disks = pins.disks
        self._manager = manager
        self._access_log = access_log
        self._error_log = ErrorLog(nginx.folder)
        self._log_files = LogFiles(nginx.folder / "logs", log_space, nginx.reopen_logs)
        self._folder = nginx.folder
        self._began = time.monotonic()
        self._lost_log_at: float | None = None
        self.holdings: Holdings | None = None

    def check_disks(self) -> None:
        self._disks.check()
        mounts = {str(disk.path): disk.mount for disk in self._disks.all if disk.mount}
        if mounts != self._state.get("mounts", {}):
            self._state.put("mounts", mounts)

    def brief_manager(self) -> None:
        with suppress(CachewrightError):  # Following the orders tells of a manager that doesn't answer.
            self.holdings = self._manager.call("set_disks", self._disks.all, self._pins.bytes_by_disk())

    def tend_files(self) -> None:
        self._state.mend()
        self._access_log.hold()
        self._log_files.rotate()
        self._error_log.mend()
        for path in self._log_files.surplus():
            if self._log_files.is_access_log(path) and unread_bytes(path, self._state.get("offsets", {})) > 0:
                self._lost_log_at = time.monotonic()
            path.unlink(missing_ok=True)

    def disk_statuses(self) -> tuple[DiskStatus, ...]:
        pinned = self._pins.bytes_by_disk()
        reactive = self.holdings or Holdings({}, {}, {}, "")
        return tuple(
            DiskStatus(
                path=str(disk.path),
                state=disk.state,
                used=disk.is_usable * (pinned[disk.name] + reactive.bytes_by_disk.get(disk.name, 0)),
                size=disk.size,
                files=disk.is_usable * (self._pins.files_on(disk) + int(reactive.files_by_disk.get(disk.name, 0))),
                problem=disk.problem,
            )
            for disk in self._disks.all
        )

    def problems(self) -> Iterator[str]:
        for disk in self._disks.all:
            if disk.state != "ok":
                yield f"The disk {disk.path} {'is full' if disk.is_usable else 'has failed'}: {disk.problem}."
        with suppress(OSError):
            if shutil.disk_usage(self._folder).free < _LEAST_FREE:
                yield f"{self._folder} has no space left, so it can't record requests in its logs."
        yield self._state.problem
        yield self.holdings.problem if self.holdings else ""

    def warnings(self, capacity: float) -> Iterator[str]:
        yield from _about_sizes(self._disks.all, capacity)
        if self._state.was_damaged and time.monotonic() < self._began + DAY:
            yield "Its database was damaged, and has been rebuilt. It may have lost pins, and some of its counts."
        if self._lost_log_at is not None and time.monotonic() < self._lost_log_at + DAY:
            yield "Its logs ran out of space before they were reported, so some requests aren't counted."
        if not any(disk.is_state_folder for disk in self._disks.all) and any(self._folder.glob("reactive/*/*")):
            yield f"{self._folder} has copies but is no --disk. Name it as one, or remove its pins and reactive."

    def close(self) -> None:
        self._error_log.close()
        self._disks.close()


def _about_sizes(disks: Sequence[Disk], capacity: float) -> Iterator[str]:
    size = sum(disk.size for disk in disks)
    if size < capacity and all(disk.is_usable for disk in disks):
        yield f"Its disks hold {units.scaled(size, 'B')}, and its capacity is {units.scaled(capacity, 'B')}."
