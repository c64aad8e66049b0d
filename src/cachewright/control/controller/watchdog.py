"""Whether the controller can do its work. It keeps trying its state, so that a fault shows before a purge fails."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

from cachewright.control.controller.clock import SteadyClock
from cachewright.control.controller.store import Store
from cachewright.errors import CachewrightError

_TICK = 1.0
_FAILURE_LASTS = 5.0  # Some ticks, since a small write may fit where a report didn't.
_LONGEST_ROUND = 60.0
_log = logging.getLogger(__name__)


class Watchdog:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._round_began: float | None = None
        self.clock_jump: str | None = None

    def fault(self) -> str | None:
        """Say why reports, purges and drains fail, if they do. It waits for no lock and no disk."""
        now = time.monotonic()
        failure = self._store.last_failure
        if failure is not None and now - failure.time < _FAILURE_LASTS:
            return failure.text
        if self._round_began is not None and now - self._round_began > _LONGEST_ROUND:
            return "The state can't be stored: its disk hasn't answered for a minute."
        return None

    @contextmanager
    def watching(self, clock: SteadyClock) -> Iterator[None]:
        self._look(clock)
        done = Event()
        Thread(target=self._keep_watch, args=[clock, done], daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _look(self, clock: SteadyClock) -> None:
        self._round_began = time.monotonic()
        self.clock_jump = clock.warning()
        with suppress(CachewrightError):  # The store notes it.
            self._store.probe()
            clock.save()
        self._round_began = None

    def _keep_watch(self, clock: SteadyClock, done: Event) -> None:
        logged: set[str | None] = set()
        while not done.wait(_TICK):
            self._look(clock)
            faults = {self.fault(), self.clock_jump}
            for text in filter(None, faults - logged):
                _log.warning("%s", text)
            logged = faults
