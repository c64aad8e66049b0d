"""Checking the index against the files of a disk, a folder at a time, while the cache is in use."""

import asyncio
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from cachewright.control.node.storage.cache_files import read_cache_file
from cachewright.control.node.storage.copies import digest_of
from cachewright.control.node.storage.disks import Disk
from cachewright.control.node.storage.store import Store
from cachewright.model.arrays import NONE, Bools, Ints

# Given the key, the disk and the size of a file that the index lacks, and when it was fetched.
OnStray = Callable[[bytes, str, int, float], None]
_AT_ONCE = 200  # Files to look at between two of nginx's questions.
_ROWS_AT_ONCE = 1 << 18
_NAME_LENGTH = 32
_ABANDONED_SECONDS = 600  # Longer than nginx waits for the next byte of a file.


async def audit_disk(store: Store, disk: Disk, on_stray: OnStray) -> None:
    """Forget the copies that are gone, and hand over the files that aren't known."""
    is_seen = np.zeros(store.index.rows, dtype=bool)
    for folder in await asyncio.to_thread(_folders_of, disk):
        names, ids = await asyncio.to_thread(_list, folder)
        rows = store.index.find_all(ids)
        is_known = rows != NONE
        is_known[is_known] = _is_on(store, disk.name, rows[is_known])
        known = rows[is_known]
        is_seen[known[known < len(is_seen)]] = True
        strays = [folder / names[place] for place in np.flatnonzero(~is_known)]
        for start in range(0, len(strays), _AT_ONCE):
            for key, size, began in await asyncio.to_thread(list, _describe(strays[start : start + _AT_ONCE])):
                on_stray(key, disk.name, size, began)
    await forget_lost(store, disk.name, is_seen)


async def forget_lost(store: Store, disk: str, is_seen: Bools) -> None:
    """Forget a disk's copies that weren't seen and aren't there. A row may have gone to another copy meanwhile."""
    for start in range(0, len(is_seen), _ROWS_AT_ONCE):
        unseen = start + np.flatnonzero(~is_seen[start : start + _ROWS_AT_ONCE])
        for count, row in enumerate(unseen[_is_on(store, disk, unseen)].tolist(), start=1):
            if store.index.shelf(row) != NONE and store.is_lost(row):
                store.forget(row)
            if count % _AT_ONCE == 0:
                await asyncio.sleep(0)
        await asyncio.sleep(0)


def _is_on(store: Store, disk: str, rows: Ints) -> Bools:
    own_shelves = [number for number, shelf in enumerate(store.shelves) if shelf.disk == disk]
    return np.isin(store.index.shelves(rows), own_shelves)


def _folders_of(disk: Disk) -> list[Path]:
    """A disk that can't be read has none. The agent's own check tells of that."""
    with suppress(OSError):
        return list(disk.reactive.iterdir())
    return []


def _list(folder: Path) -> tuple[list[str], Ints]:
    """Return the names and the ids of a folder's copies, and remove what killed workers left unfinished."""
    names = []
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208
            if len(name) == _NAME_LENGTH:
                names.append(name)
            else:
                _remove_if_abandoned(folder / name)
    try:
        digests = bytes.fromhex("".join(names))
    except ValueError:  # Someone else's file is among them.
        names = [name for name in names if not name.strip("0123456789abcdef")]
        digests = bytes.fromhex("".join(names))
    return names, (np.frombuffer(digests, ">u8")[::2] >> 1).astype(np.int64)


def _remove_if_abandoned(path: Path) -> None:
    with suppress(OSError):
        if time.time() > path.stat().st_mtime + _ABANDONED_SECONDS:
            path.unlink()


def _describe(paths: list[Path]) -> Iterator[tuple[bytes, int, float]]:
    """Give the key, the size and the time of each. One that nginx would never serve is removed."""
    for path in paths:
        with suppress(OSError):  # Nor could nginx read it.
            file = read_cache_file(path)
            if file is not None and f"{digest_of(key := file.key.encode('latin-1')):032x}" == path.name:
                yield key, file.size, file.began
            else:
                path.unlink()
