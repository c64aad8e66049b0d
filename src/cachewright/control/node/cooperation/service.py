"""A manager at work: it answers nginx, syncs with its peers, audits its disk and saves what it has learned."""

import asyncio
import logging
import math
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cachewright.control.node.cooperation.disk import Disk
from cachewright.control.node.cooperation.dispatch import Dispatch
from cachewright.control.node.cooperation.peers import Peers, team_of
from cachewright.control.protocol.numbered import pool_numbers
from cachewright.control.protocol.orders import Orders
from cachewright.control.protocol.reports import ManagerStatus
from cachewright.cooperation.manager import Manager
from cachewright.cooperation.messages import File

_STATE, _STATE_FORMAT = "manager.npz", 1
_AUDIT_SECONDS, _SAVE_SECONDS = 600, 3600
_LONGEST_GATHERING = 1.0
_log = logging.getLogger(__name__)


def warm_up() -> None:
    """Compiling a kernel takes seconds, and nginx waits for milliseconds."""
    file, managers = File(1, 1), [Manager(me, [[0, 1], [1, 0]], [2, 2], 1) for me in range(2)]
    for manager in managers:
        manager.count([file], 0.0)
        manager.count_miss(file, 0.0)
        manager.admit(file, 1.0, 0.0, source=manager.route(file, 0.0).holder)
        manager.adopt(File(2, 2), 1.0, 0.0)
        manager.discard(manager.take_evicted())
        manager.set_capacity(0.5, 0.0)
    managers[0].hear([managers[1].compose(1.0), managers[1].snapshot(1.0)], 1.0)


def _space(orders: Orders) -> list[float]:
    return [orders.reactive[pool] for pool in pool_numbers(orders)]


class Service:
    """For one team: the same managers, with the same pools. `orders.reactive` is the space that it may use now."""

    def __init__(self, folder: Path, levels: int, orders: Orders, clock: Callable[[], float]) -> None:
        assert orders.cooperation is not None
        self._folder, self._clock, self.team = folder, clock, team_of(orders)
        cooperation, self._identity = orders.cooperation, repr((_STATE_FORMAT, orders.name, self.team))
        me = cooperation.members.index(orders.name)
        self._manager = self._restored() or Manager(me, cooperation.between, cooperation.to_origin, _space(orders))
        self._disk = Disk(folder, levels, self._manager, clock)
        self.peers = Peers(self._manager, orders, clock)
        self._announced_at = self._gathered_at = -math.inf
        self._is_quiet, self._auditing = True, asyncio.Lock()
        self.follow(orders)

    def follow(self, orders: Orders) -> None:
        assert orders.cooperation is not None
        self._sync = orders.cooperation.sync
        self._disk.follow(orders)
        self._manager.set_distances(orders.cooperation.between, orders.cooperation.to_origin)
        self._manager.set_capacity(_space(orders), self._clock())
        self._disk.remove_evicted()
        self.peers.follow(orders)
        self._dispatch = Dispatch(self._manager, self._disk, orders, self._clock)

    def answer(self, lines: list[bytes]) -> bytes:
        self._is_quiet = False
        if time.monotonic() >= self._gathered_at:
            self.peers.hear()
        return self._dispatch.answer(lines)

    async def sync(self, now: float, gathering: float = 0.0) -> None:
        """The peers' news is taken in together, after `gathering` seconds."""
        # With no news of its own, a message only shows that it lives.
        if not self._is_quiet or time.monotonic() > self._announced_at + self._sync / 2:
            self.peers.announce(now)
            self._is_quiet, self._announced_at = True, time.monotonic()
        self._gathered_at = time.monotonic() + gathering

    async def audit(self) -> None:
        async with self._auditing:
            await self._disk.audit()
            self._is_quiet = False

    async def keep_syncing(self) -> None:
        """All managers sync at the same instants of the clock."""
        while True:
            await asyncio.sleep(self._sync - self._clock() % self._sync)
            await self.sync(self._clock(), gathering := min(self._sync / 4, _LONGEST_GATHERING))
            await asyncio.sleep(gathering)
            self.peers.hear()

    async def keep_house(self) -> None:
        saved_at = time.monotonic()
        await self.audit()
        while True:
            await asyncio.sleep(_AUDIT_SECONDS)
            await self.audit()
            if time.monotonic() > saved_at + _SAVE_SECONDS:
                self.save()
                saved_at = time.monotonic()

    def status(self) -> ManagerStatus:
        return ManagerStatus(
            peers=self.peers.known,
            peers_expected=self.peers.expected,
            files=len(self._disk),
            used=float(self._manager.used.sum()),
            messages=self.peers.messages_sent,
            message_bytes=self.peers.bytes_sent,
        )

    def save(self) -> None:
        unfinished = self._folder / f"{_STATE}.new"
        try:
            with unfinished.open("wb") as file:
                np.savez(file, allow_pickle=False, identity=self._identity, **self._manager.state())
            unfinished.replace(self._folder / _STATE)
        except OSError as error:
            _log.warning("What the manager has learned can't be saved: %s", error)

    def _restored(self) -> Manager | None:
        """Without it the files are still adopted, and only the rates are learned anew."""
        try:
            with np.load(self._folder / _STATE) as state:
                if str(state["identity"]) != self._identity:
                    return None
                manager = Manager.restore(state)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            _log.warning("%s can't be read, so the manager starts afresh: %s", _STATE, error)
            return None
        for peer in range(len(self.team[0])):
            manager.drop_peer(peer)
        return manager
