"""The files of the reactive part, kept true to what the manager has admitted."""

import asyncio
import hashlib
import math
import os
from array import array
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cachewright.control.node.nginx.config import BLOCK
from cachewright.control.node.storage.cache_files import read_cache_file
from cachewright.control.node.storage.layout import Layout, read_layout
from cachewright.control.protocol.orders import Orders, pools_by_host
from cachewright.cooperation.manager import File, Manager
from cachewright.model.arrays import Ints
from cachewright.model.naming import any_title_of

_STORED_HEADERS = 1024
_AREA_BITS = 16
_RETRIES = (0.005, 0.05, 1.0, 5.0)  # nginx moves a file into place a moment after its fetch has ended.
_AT_ONCE = 200  # Files to adopt between two decisions.


class _Area(NamedTuple):
    pool: str
    folder: str


class Named(NamedTuple):
    file: File
    place: int  # Its key's MD5, which is its name on the disk, and its area. One number, since there are millions.


def disk_size(length: float) -> float:
    return math.ceil((length + _STORED_HEADERS) / BLOCK) * BLOCK


def _url_id(place: int) -> int:
    return place >> (_AREA_BITS + 65)


@lru_cache(1 << 16)
def _title_id(title: str) -> int:
    return int.from_bytes(hashlib.blake2b(title.encode("latin-1"), digest_size=8).digest()) >> 1


class Disk:
    def __init__(self, folder: Path, levels: int, manager: Manager, clock: Callable[[], float]) -> None:
        self._prefix = folder
        self._levels = levels
        self._manager = manager
        self._clock = clock
        self._places: dict[int, int] = {}  # Of the files that it holds, by their ids.
        self._areas: list[_Area] = []  # It only grows, so that no place changes its meaning.
        self._area_of: dict[str, int] = {}  # By host.

    def follow(self, orders: Orders) -> bool:
        """Follow new orders. Returns whether some host's files have moved to another pool or folder."""
        self._title_key = orders.naming.key
        folders = (read_layout(self._prefix) or Layout()).for_orders(orders).folders(orders)
        areas = {pool: _Area(pool, f"{self._prefix}/reactive/{folder}") for pool, folder in folders.items()}
        self._areas += set(areas.values()) - set(self._areas)
        before = self._area_of
        self._area_of = {host: self._areas.index(areas[pool]) for host, pool in pools_by_host(orders.tenants).items()}
        return any(before.get(host, area) != area for host, area in self._area_of.items())

    def __len__(self) -> int:
        return len(self._places)

    def name(self, key: bytes) -> Named | None:
        """Return the file that nginx's key stands for, or None if it is no tenant's."""
        url = key.decode("latin-1").partition(" ")[0]
        if (area := self._area_of.get(url.partition("/")[0])) is None:
            return None
        place = int.from_bytes(hashlib.md5(key, usedforsecurity=False).digest()) << _AREA_BITS | area
        title = _title_id(any_title_of(url, self._title_key))
        return Named(File(_url_id(place), title, self._areas[area].pool), place)

    def forget_if_gone(self, named: Named) -> None:
        """Forget a copy that nginx or a purge has removed."""
        if named.file.url in self._places and not self._exists(named.place):
            self.forget([named.file.url])

    def forget(self, ids: list[int]) -> None:
        self._manager.discard(ids)
        for url in ids:
            self._places.pop(url, None)

    def keep(self, named: Named) -> None:
        self._places[named.file.url] = named.place

    def reject(self, named: Named, tries: tuple[float, ...] = _RETRIES, *, replaces: bool = False) -> None:
        """Remove a file once it is there. If it `replaces` an older one, the first that is found may be that."""
        if named.file.url not in self._places and (not self._remove(named.place) or replaces) and tries:
            asyncio.get_running_loop().call_later(tries[0], lambda: self.reject(named, tries[1:], replaces=replaces))

    def remove_evicted(self) -> None:
        for url in self._manager.take_evicted().tolist():
            if (place := self._places.pop(url, None)) is not None:
                self._remove(place)

    async def audit(self) -> None:
        """Forget the files that are gone, follow those that have moved, and adopt strays as far as there is room."""
        believed = self._manager.contents()
        lost, strays = await asyncio.to_thread(self._compare, believed)
        self.forget([url for url in lost if url not in self._places or not self._exists(self._places[url])])
        for start in range(0, len(strays), _AT_ONCE):
            for place, key, length in await asyncio.to_thread(list, self._describe(strays[start : start + _AT_ONCE])):
                self._adopt(place, key, length)

    def _compare(self, believed: Ints) -> tuple[list[int], list[int]]:
        """Return the lost URLs and the strays' places. It runs beside the decisions, so both are checked again."""
        found = array("q")
        strays = []
        for place in self._on_disk():
            found.append(url := _url_id(place))
            if self._places.get(url) != place:
                strays.append(place)
        return np.setdiff1d(believed, found).tolist(), strays

    def _on_disk(self) -> Iterator[int]:
        for area in set(self._area_of.values()):
            for _, _, names in os.walk(self._areas[area].folder):
                yield from (int(name, 16) << _AREA_BITS | area for name in names if len(name) == 32)

    def _describe(self, places: list[int]) -> Iterator[tuple[int, bytes, int]]:
        for place in places:
            if (file := read_cache_file(Path(self._path(place)))) is not None:
                yield place, file.key.encode("latin-1"), file.length

    def _adopt(self, place: int, key: bytes, length: int) -> None:
        named = self.name(key)
        is_in_place = named is not None and self._path(named.place) == self._path(place)
        if named and is_in_place and self._manager.adopt(named.file, disk_size(length), self._clock()):
            self.keep(named)
        else:
            self._remove(place)

    def _path(self, place: int) -> str:
        """Return a file's path as text: a Path would take longer to make than the file to remove."""
        name = f"{place >> _AREA_BITS:032x}"
        return f"{self._areas[place % (1 << _AREA_BITS)].folder}/{name[-self._levels :]}/{name}"

    def _exists(self, place: int) -> bool:
        return os.access(self._path(place), os.F_OK)

    def _remove(self, place: int) -> bool:
        try:
            os.unlink(self._path(place))  # noqa: PTH108
        except FileNotFoundError:
            return False
        return True
