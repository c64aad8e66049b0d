"""A clock that doesn't follow a jump of the system's until the jump has lasted.

Demand is forgotten by its age, so a few seconds in a far future would cost all of it, and then every pin.
"""

import time
from collections.abc import Callable
from pathlib import Path
from threading import Lock
from typing import NamedTuple

from cachewright.formats.database import Database
from cachewright.model import units
from cachewright.model.clock import DAY, HOUR

LONGEST_DOUBT = 6 * HOUR  # A shorter jump is doubted for its own length.
_SMALLEST_JUMP = 60.0
_USUAL_DOWNTIME = 3 * DAY  # Across a reboot, nothing tells a downtime from a jump.
_WARNED_FOR = HOUR
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Machine(NamedTuple):
    """What the system says of the time."""

    wall: Callable[[], float]
    uptime: Callable[[], float]
    boot: str  # The same for as long as `uptime` runs on. Empty if the system doesn't say.

    @classmethod
    def local(cls) -> "Machine":
        return cls(time.time, time.monotonic, _BOOT_ID.read_text().strip() if _BOOT_ID.exists() else "")


class Jump(NamedTuple):
    seconds: float  # By which the system's clock is ahead.
    first_seen: float  # These two are uptimes.
    last_seen: float
    is_over: bool = False

    @property
    def doubted_until(self) -> float:
        return self.first_seen + min(abs(self.seconds), LONGEST_DOUBT)


class SteadyClock:
    def __init__(self, store: Database, machine: Machine) -> None:
        self._store = store
        self._machine = machine
        self._lock = Lock()
        self._jump: Jump | None = None
        self._offset = self._offset_at_start()  # From the uptime to the time.

    def __call__(self) -> float:
        with self._lock:
            uptime = self._machine.uptime()
            ahead = self._machine.wall() - uptime - self._offset
            if not self._doubts(ahead, uptime):
                self._offset += ahead
            return uptime + self._offset

    def save(self) -> None:
        """Store the time, for a start that comes during a jump."""
        now = self()
        self._store.put("clock", (now, self._offset, self._machine.boot))

    def warning(self) -> str | None:
        """Describe a jump that is doubted, or that ended within the hour."""
        self()
        jump = self._jump
        uptime = self._machine.uptime()
        if jump is None or uptime > jump.last_seen + _WARNED_FOR:
            return None
        size = f"{units.duration(abs(jump.seconds))} {'ahead' if jump.seconds > 0 else 'back'}"
        if not jump.is_over:
            return (
                f"The system's clock has jumped {size}, or the controller was stopped for long. The controller keeps "
                f"its own time for {units.duration(jump.doubted_until - jump.first_seen)}, and then follows it."
            )
        if jump.last_seen >= jump.doubted_until:
            return f"The system's clock jumped {size} and stayed there, so the controller has followed it."
        return f"The system's clock jumped {size}, and has returned. Nothing was lost."

    def _doubts(self, ahead: float, uptime: float) -> bool:
        jump = self._jump
        if abs(ahead) < _SMALLEST_JUMP:
            self._jump = jump and jump._replace(is_over=True)
            return False
        if jump is None or jump.is_over or abs(ahead - jump.seconds) >= _SMALLEST_JUMP:
            jump = Jump(ahead, uptime, uptime)
        self._jump = jump._replace(last_seen=uptime, is_over=uptime >= jump.doubted_until)
        return not self._jump.is_over

    def _offset_at_start(self) -> float:
        now = self._machine.wall()
        uptime = self._machine.uptime()
        saved, offset, boot = self._store.get("clock", (now, 0.0, ""))
        if boot and boot == self._machine.boot:
            return float(offset)
        is_plausible = saved <= now <= saved + _USUAL_DOWNTIME
        return float(now if is_plausible else saved) - uptime
