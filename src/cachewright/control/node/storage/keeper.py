"""Keeping a store saved, true to its disks, and purged. Its work is done in small steps, between nginx's questions."""

import asyncio
import logging
import random
import sqlite3
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from cachewright.control.node.storage.audit import OnStray, audit_disk, forget_lost
from cachewright.control.node.storage.catalogue import FILE, Catalogue, is_damage, remove_catalogue
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.index import Index, Records, ids_in
from cachewright.control.node.storage.purging import Purger
from cachewright.control.node.storage.store import Store
from cachewright.control.protocol.orders import Purge
from cachewright.model.arrays import NONE
from cachewright.model.naming import TitleKeys

_SAVE_SECONDS = 0.5
_MOST_UNSAVED = 200_000  # Changes. Past them, nothing more is stored.
_LEAST_AUDIT_SECONDS, _FILES_AUDITED_A_SECOND = 600, 1000
_REST_PER_SECOND_OF_AUDIT = 10  # Before a file that is found missing starts another.
_REMOVED_AT_ONCE = 200
_PURGES_REMEMBERED = 1000  # Batches.
_log = logging.getLogger(__name__)

Result = TypeVar("Result")


class DamagedError(Exception):
    """The saved index was damaged, and has been removed. The next process rebuilds it."""


class Purged(NamedTuple):
    removed: int
    disks: frozenset[str]  # Those that now have none of its files.


class Keeper:
    def __init__(self, folder: Path, levels: int) -> None:
        """Read the saved index, which takes about a second for a million files."""
        self.folder = folder
        self._why_in_memory = self._why_unsaved = ""
        self._catalogue, self.store = self._open(levels)
        self._is_built = self._is_saved_as_built = self._catalogue.is_built()
        self._thread = ThreadPoolExecutor(1)
        self._saving = asyncio.Lock()
        self._keys = TitleKeys()
        self._checked: dict[str, int] = {}  # The disks that have been audited, each at an epoch.
        self._audits_asked = 0
        self._wake_auditor = asyncio.Event()
        self._recent_purges = deque[tuple[float, Purger]](maxlen=_PURGES_REMEMBERED)

    @property
    def problem(self) -> str:
        return self._why_in_memory or self._why_unsaved

    @property
    def may_store(self) -> bool:
        """Tell whether it knows how much space is left, and can record more files."""
        is_being_built = not self._is_built and self.store.index.files > 0
        return not is_being_built and len(self.store.changes) < _MOST_UNSAVED

    @property
    def unchecked(self) -> list[Disk]:
        return [disk for disk in self.store.disks.values() if self._checked.get(disk.name) != disk.epoch]

    def set_keys(self, keys: TitleKeys) -> None:
        self._keys = keys

    def set_disks(self, disks: Iterable[Disk]) -> None:
        self.store.set_disks(disks)
        self._wake_auditor.set()

    def ask_for_audit(self) -> None:
        """Take every disk for unchecked, until an audit that begins after this has ended."""
        self._checked = {}
        self._audits_asked += 1
        self._wake_auditor.set()

    async def keep_auditing(self, on_stray: OnStray) -> None:
        """Audit a disk that is new at once, and all of them now and then, or soon after a file is found missing."""
        rested_at = due_at = 0.0
        while True:
            self._wake_auditor.clear()
            is_due = time.monotonic() > due_at or (time.monotonic() > rested_at and self._has_lost_a_file())
            if disks := list(self.store.disks.values()) if is_due else self.unchecked:
                began = time.monotonic()
                await self.audit(disks, on_stray)
                now = time.monotonic()
                rested_at = now + _REST_PER_SECOND_OF_AUDIT * (now - began)
                due_at = now + max(_LEAST_AUDIT_SECONDS, self.store.index.files / _FILES_AUDITED_A_SECOND)
            await self._forget_absent_disks()
            waking = asyncio.create_task(self._wake_auditor.wait())
            await asyncio.wait([waking], timeout=1)
            waking.cancel()

    async def audit(self, disks: Iterable[Disk], on_stray: OnStray) -> None:
        asked = self._audits_asked
        for disk in disks:
            await audit_disk(self.store, disk, on_stray)
            if asked == self._audits_asked:
                self._checked[disk.name] = disk.epoch
        self._is_built = True

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            await self.save()

    async def save(self) -> None:
        async with self._saving:
            await self._save()

    async def records(self) -> AsyncIterator[Records]:
        """Give every saved copy, a part at a time. Some may have gone since."""
        await self.save()
        last_id = -1
        while len(records := await self._in_thread(self._catalogue.records_after, last_id)):
            yield records
            last_id = int(ids_in(records)[-1])

    async def rows_of(self, url: str) -> list[int]:
        """Return the rows of a URL's copies: the whole file, its slices and its variants."""
        await self.save()
        rows = map(self.store.index.find, await self._in_thread(self._catalogue.with_url, url))
        return [row for row in rows if row != NONE]

    async def purge(self, purges: Mapping[int, Purge]) -> dict[int, Purged]:
        """Remove what these name. A file that the index lacks would be left, so it waits for the audits."""
        store = self.store
        purger = Purger(purges, self._keys)
        while self.unchecked:
            await asyncio.sleep(0.02)
        self._recent_purges.append((time.time(), purger))
        disks = dict(self._checked)
        refusals = store.refusals.copy()
        removed = dict.fromkeys(purges, 0)
        for number, ids in (await self._named_by(purger)).items():
            for count, copy_id in enumerate(ids, start=1):
                if (row := store.index.find(int(copy_id))) != NONE:
                    removed[number] += store.remove(row)
                if count % _REMOVED_AT_ONCE == 0:
                    await asyncio.sleep(0)
        steady = {name for name, disk in store.disks.items() if disks.get(name) == disk.epoch}
        cleared = frozenset(steady - (store.refusals - refusals).keys())
        return {number: Purged(count, cleared) for number, count in removed.items()}

    def is_purged_since(self, moment: float, url: str) -> bool:
        """Tell whether a file that began to be fetched then is one that a later purge has named."""
        for began, purger in reversed(self._recent_purges):
            if began < moment:
                return False
            if purger.purge_of(url) is not None:
                return True
        return False

    def close(self) -> None:
        self._thread.shutdown()
        self._catalogue.close()

    def _open(self, levels: int) -> tuple[Catalogue, Store]:
        try:
            return _read(Catalogue(self.folder / FILE), levels)
        except sqlite3.Error as error:
            if is_damage(error):
                _log.warning("%s is damaged (%s), so it is rebuilt from the files.", FILE, error)
                remove_catalogue(self.folder)
                return self._open(levels)
            self._why_in_memory = f"{FILE} can't be opened ({error}), so it is in memory until the agent restarts."
            return _read(Catalogue(":memory:"), levels)

    async def _save(self) -> None:
        store = self.store
        changes = store.changes
        store.changes = {}
        is_built = self._is_built
        try:
            await self._in_thread(self._catalogue.retitle, self._keys)
            if changes:
                await self._in_thread(self._catalogue.write, changes, list(store.shelves), self._keys)
            if is_built and not self._is_saved_as_built:
                await self._in_thread(self._catalogue.mark_built)
                self._is_saved_as_built = True
        except sqlite3.OperationalError as error:
            store.changes = changes | store.changes
            self._why_unsaved = f"{FILE} can't be written: {error}."
        else:
            self._why_unsaved = ""

    async def _named_by(self, purger: Purger) -> dict[int, Iterable[int]]:
        async with self._saving:
            await self._save()
            named = await self._in_thread(self._catalogue.named_by, purger.purges)
            unsaved: dict[int, list[int]] = {number: [] for number in named}
            for copy_id, entry in self.store.changes.items():
                if entry and (number := purger.purge_of(entry.copy.url)) is not None:
                    unsaved[number].append(copy_id)
        return {number: np.append(ids, np.array(unsaved[number], np.int64)) for number, ids in named.items()}

    async def _in_thread(self, work: Callable[..., Result], *arguments: object) -> Result:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
            remove_catalogue(self.folder)
            raise DamagedError(f"{FILE} is damaged ({error}), so it is rebuilt from the files.") from None

    def _has_lost_a_file(self) -> bool:
        """Look at one copy, by chance. If a disk was emptied by hand, that soon shows."""
        index = self.store.index
        row = random.randrange(index.rows) if index.files else NONE
        return row != NONE and index.shelf(row) != NONE and self.store.is_lost(row)

    async def _forget_absent_disks(self) -> None:
        store = self.store
        for name in [name for name, budget in store.disk_budgets.items() if budget.used and name not in store.disks]:
            await forget_lost(store, name, np.zeros(store.index.rows, dtype=bool))


def _read(catalogue: Catalogue, levels: int) -> tuple[Catalogue, Store]:
    try:
        return catalogue, Store(Index(catalogue.records()), catalogue.shelves(), levels)
    except sqlite3.Error:
        catalogue.close()
        raise
