"""Which folder under reactive/ has each tenant's files.

A manager keeps all in one. Where nginx evicts, each lease needs its own. Formats 1 and 2 numbered the folders.
"""

import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from pydantic import Field, ValidationError

from cachewright.control.node.spare import write_anyhow
from cachewright.control.node.storage.cache_files import cache_files, paths_in
from cachewright.control.protocol.fields import Message
from cachewright.control.protocol.numbered import pool_numbers
from cachewright.control.protocol.orders import Orders, pools_by_host
from cachewright.errors import InputError
from cachewright.formats.names import file_name
from cachewright.model.tenant import SHARED, host_of

_FILE = "layout.json"
_LEASED = "lease-"
_SHARED = "shared"
_HOT = "hot"


class Layout(Message):
    shared: str = _SHARED  # The folder of the tenants that have no lease.
    folder_of: dict[str, str] = Field(default_factory=dict)  # By host.
    moves: int = 0  # How often tenants have entered or left the shared folder.

    @staticmethod
    def by_pool_number(orders: Orders) -> "Layout":
        """Return the layout that formats 1 and 2 had under these orders."""
        number = pool_numbers(orders)
        folder_of = {host: str(number[pool]) for host, pool in pools_by_host(orders.tenants).items()}
        return Layout(shared=str(number[SHARED]), folder_of=folder_of)

    def for_orders(self, orders: Orders) -> "Layout":
        """Return this layout, changed only for the hosts that came, went, or gained or lost a lease."""
        pool_of = pools_by_host(orders.tenants)
        folder_of = {host: self._folder_for(pool) for host, pool in pool_of.items()}
        has_moves = any(self.folder_of.get(host, folder) != folder for host, folder in folder_of.items())
        return Layout(shared=self.shared, folder_of=folder_of, moves=self.moves + has_moves)

    def _folder_for(self, pool: str) -> str:
        if pool == SHARED:
            return self.shared
        earlier = self.folder_of.get(pool, self.shared)  # Where folders were numbered, a tenant was one host.
        return earlier if earlier.isdigit() and earlier != self.shared else _LEASED + file_name(pool)

    def in_one_folder(self, orders: Orders) -> "Layout":
        folder_of = dict.fromkeys(pools_by_host(orders.tenants), self.shared)
        return Layout(shared=self.shared, folder_of=folder_of, moves=self.moves)

    def folders(self, orders: Orders) -> dict[str, str]:
        """Return the folder of each pool of the orders that this layout is for."""
        leased = {pool: self.folder_of[host] for host, pool in pools_by_host(orders.tenants).items()}
        return leased | {SHARED: self.shared}

    def space_by_folder(self, orders: Orders, reactive: Mapping[str, float]) -> dict[str, float]:
        """`reactive` is each pool's space. A pool that has none has no folder."""
        return {folder: reactive[pool] for pool, folder in self.folders(orders).items() if reactive[pool] > 0}

    def zone(self, folder: str) -> str:
        """Name a folder's zone. nginx looks at what is in a folder only for a zone that is new to it."""
        return f"{folder}_{self.moves}" if folder == self.shared and self.moves else folder


def read_layout(prefix: Path) -> Layout | None:
    try:
        return Layout.model_validate_json((prefix / _FILE).read_bytes())
    except FileNotFoundError:
        return None
    except ValidationError:
        raise InputError(f"{prefix / _FILE} is damaged. Restore it, or remove it and the folder reactive.") from None


def write_layout(prefix: Path, layout: Layout) -> None:
    write_anyhow(prefix / _FILE, layout.model_dump_json().encode())


def link_moving_files(prefix: Path, old: Layout, new: Layout) -> None:
    """Give each file that changes folders its new name too, so that it is a hit before the reload and after it."""
    for source, target in _moving_files(prefix, old, new):
        _link(source, target)


def link_other_folders(folder: Path) -> bool:
    """Do the same for the files of all the pools' folders beside this one. Returns whether there are any."""
    others = [other for other in _pools_folders(folder.parent) if other != folder and other.name != _HOT]
    for other in others:
        for source in paths_in(other):
            if "." not in source.name:
                _link(source, folder / source.relative_to(other))
    return bool(others)


def unlink_moved_files(prefix: Path, old: Layout, new: Layout) -> None:
    for source, _ in _moving_files(prefix, old, new):
        source.unlink(missing_ok=True)


def remove_other_folders(prefix: Path, in_use: Collection[str]) -> None:
    """Remove the pools' folders that aren't in nginx's configuration, since nothing would look after them."""
    for folder in _pools_folders(prefix / "reactive"):
        if folder.name not in in_use:
            shutil.rmtree(folder, ignore_errors=True)


def _pools_folders(reactive: Path) -> Iterator[Path]:
    for folder in reactive.glob("*"):
        if folder.name.isdigit() or folder.name in (_SHARED, _HOT) or folder.name.startswith(_LEASED):
            yield folder


def _link(source: Path, target: Path) -> None:
    with suppress(OSError):  # It was evicted, or is there already. At worst it is fetched again.
        target.parent.mkdir(parents=True, exist_ok=True)
        target.hardlink_to(source)


def _moving_files(prefix: Path, old: Layout, new: Layout) -> Iterator[tuple[Path, Path]]:
    reactive = prefix / "reactive"
    moving = {host: folder for host, folder in new.folder_of.items() if old.folder_of.get(host, folder) != folder}
    for source in {reactive / old.folder_of[host] for host in moving}:
        for file in cache_files(source):
            folder = moving.get(host_of(file.url), source.name)
            if folder != source.name and not file.is_unfinished:
                yield file.path, reactive / folder / file.path.relative_to(source)
