"""nginx's zones: each is a folder of copies, and nginx's own index of them.

With a manager, each disk has two, whose sizes no tenant changes. Without one, nginx evicts, so each pool has its own.
"""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from cachewright.control.node.storage.budget import SLACK
from cachewright.control.node.storage.disks import MARKER, Disk
from cachewright.control.node.storage.index import BLOCK
from cachewright.control.node.storage.layout import Layout
from cachewright.control.node.storage.store import hot_space
from cachewright.control.protocol.orders import Orders, pools_by_host

FILES_PER_MB = 8000  # Of nginx's index.
_SMALL_FILE = 2**14
_CHEAP_INDEX_MB = 256  # Up to this, a zone has room for files of a single block.
_LEAST_INDEX_MB = 8
_INDEX_SHARE = 0.125  # Of the machine's memory, at most: for the pins, and again for the reactive part.
_LARGEST_LEASE_INDEX_MB = 1024  # There may be many, and nginx fills 0.6% of each at its start.
_SPARE_WITHOUT_A_MANAGER = 1 << 20


class Zone(NamedTuple):
    name: str
    path: str  # From nginx's folder, unless it is absolute.
    index_mb: int
    is_of_pins: bool = False
    space: int | None = None  # At which nginx evicts, if that is its job.
    inactive: str = "10y"
    disk: str = "state"
    weight: float = 1
    marker: str = "."  # It is there for as long as the disk is.
    spare: float = _SPARE_WITHOUT_A_MANAGER
    slack: float = 0


class Zones(NamedTuple):
    all: list[Zone]
    parts: dict[str, list[str]]  # The zones over which each part is spread: `pins`, `hot`, and the reactive ones.
    part_of: dict[str, str]  # By host; `hot` for one that has no space.

    def paths_of(self, host: str) -> list[str]:
        return [zone.path for zone in self.all if zone.name in self.parts[self.part_of[host]]]


def zones_by_disk(orders: Orders, reactive: Mapping[str, float], disks: Sequence[Disk]) -> Zones:
    """A disk that has failed is left out, since nginx would refuse to start without its folders."""
    pins = []
    copies = []
    for disk in disks:
        if disk.is_usable:
            size = _index_mb(min(disk.size, _site_capacity(orders)), share=_memory_share(disk, disks))
            root = Path() if disk.is_state_folder else disk.path
            slack = min(disk.size * SLACK, disk.spare / 4)
            zone = Zone(f"copies_{disk.name}", str(root / "reactive" / disk.folder), size, disk=disk.name)
            zone = zone._replace(weight=disk.size, marker=str(root / MARKER), spare=disk.spare, slack=slack)
            copies.append(zone)
            name = "pins" if disk.is_state_folder else f"pins_{disk.name}"
            pins.append(zone._replace(name=name, path=str(root / "pins"), is_of_pins=True))
    parts = {"pins": _names(pins), "reactive": _names(copies), "hot": _names(copies)}
    part_of = {
        host: "reactive" if reactive[pool] > 0 else "hot" for host, pool in pools_by_host(orders.tenants).items()
    }
    return Zones([*pins, *copies], parts, part_of)


def zones_by_pool(orders: Orders, reactive: Mapping[str, float], layout: Layout) -> Zones:
    size = index_mb(orders)
    zones = {
        "pins": Zone("pins", "pins", size, is_of_pins=True),
        "hot": Zone("hot", "reactive/hot", 16, space=hot_space(orders.capacity), inactive="10s"),
    }
    for folder, space in layout.space_by_folder(orders, reactive).items():
        own_size = size if folder == layout.shared else min(size, _LARGEST_LEASE_INDEX_MB)
        limit = int(space) + BLOCK  # nginx evicts on reaching it, not on passing it.
        zones[folder] = Zone(f"reactive_{layout.zone(folder)}", f"reactive/{folder}", own_size, space=limit)
    part_of = {host: folder if folder in zones else "hot" for host, folder in layout.folder_of.items()}
    return Zones(list(zones.values()), {part: [zone.name] for part, zone in zones.items()}, part_of)


def index_mb(orders: Orders) -> int:
    """Size the index of all the pins."""
    return _index_mb(_site_capacity(orders), share=1)


def _names(zones: Sequence[Zone]) -> list[str]:
    return [zone.name for zone in zones]


def _site_capacity(orders: Orders) -> float:
    """A zone that changes its size is read anew from the disk, and no tenant and no other server changes this."""
    return orders.capacity * sum(server.site == orders.site for server in orders.servers)


def _memory_share(disk: Disk, disks: Sequence[Disk]) -> float:
    """Return its share of the disks' size, rounded down to a power of two so that it seldom changes."""
    return float(2 ** math.floor(math.log2(disk.size / sum(each.size for each in disks))))


def _index_mb(space: float, share: float) -> int:
    files = max(
        round(space) / _SMALL_FILE, min(round(space) / BLOCK, (_CHEAP_INDEX_MB - _LEAST_INDEX_MB) * FILES_PER_MB)
    )
    wanted = 2 ** math.ceil(math.log2(_LEAST_INDEX_MB + files / FILES_PER_MB))
    affordable = _memory() * _INDEX_SHARE * share / 2**20
    return int(min(wanted, max(affordable, _LEAST_INDEX_MB)))


@cache
def _memory() -> int:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):  # In a container.
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory
