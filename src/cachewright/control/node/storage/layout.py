"""Which folder under reactive/ has each tenant's files. Formats 1 and 2 numbered the folders, and those stay."""

import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from pydantic import Field, ValidationError

from cachewright.control.node.storage.cache_files import cache_files
from cachewright.control.protocol.fields import Message
from cachewright.control.protocol.numbered import pool_numbers
from cachewright.control.protocol.orders import Orders, pools_by_host
from cachewright.errors import InputError
from cachewright.formats.names import file_name
from cachewright.model.tenant import SHARED, host_of

_FILE = "layout.json"
_LEASED = "lease-"
_SHARED = "shared"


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
        folder_of = {}
        for host, pool in pools_by_host(orders.tenants).items():
            folder = self.folder_of.get(host, self.shared)
            if pool == SHARED:
                folder = self.shared
            elif folder == self.shared:
                folder = _LEASED + file_name(pool)
            folder_of[host] = folder
        has_moves = any(self.folder_of.get(host, folder) != folder for host, folder in folder_of.items())
        return Layout(shared=self.shared, folder_of=folder_of, moves=self.moves + has_moves)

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
    unfinished = prefix / f"{_FILE}.new"
    with unfinished.open("w") as file:
        file.write(layout.model_dump_json())
        file.flush()
        os.fsync(file.fileno())
    unfinished.replace(prefix / _FILE)


def link_moving_files(prefix: Path, old: Layout, new: Layout) -> None:
    """Give each file that changes folders its new name too, so that it is a hit before the reload and after it."""
    for source, target in _moving_files(prefix, old, new):
        target.parent.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # It was evicted, or is there already. At worst it is fetched again.
            target.hardlink_to(source)


def unlink_moved_files(prefix: Path, old: Layout, new: Layout) -> None:
    for source, _ in _moving_files(prefix, old, new):
        source.unlink(missing_ok=True)


def remove_other_folders(prefix: Path, in_use: Collection[str]) -> None:
    """Remove the pools' folders that aren't in nginx's configuration, since nothing would look after them."""
    for folder in (prefix / "reactive").iterdir():
        is_a_pools = folder.name.isdigit() or folder.name == _SHARED or folder.name.startswith(_LEASED)
        if is_a_pools and folder.name not in in_use:
            shutil.rmtree(folder, ignore_errors=True)


def _moving_files(prefix: Path, old: Layout, new: Layout) -> Iterator[tuple[Path, Path]]:
    reactive = prefix / "reactive"
    moving = {host: folder for host, folder in new.folder_of.items() if old.folder_of.get(host, folder) != folder}
    for source in {reactive / old.folder_of[host] for host in moving}:
        for file in cache_files(source):
            folder = moving.get(host_of(file.url), source.name)
            if folder != source.name and not file.is_unfinished:
                yield file.path, reactive / folder / file.path.relative_to(source)
