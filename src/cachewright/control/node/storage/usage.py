"""How much of the reactive part each host has, from a sample of its files."""

import os
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

from cachewright.control.node.storage.cache_files import read_cache_file
from cachewright.model.tenant import host_of

_SAMPLE = 500  # Files.


def bytes_by_host(reactive: Path) -> dict[str, float]:
    """Estimate them. nginx spreads files over a pool's folders by their hashes, so a few folders stand for all."""
    by_hash = defaultdict[str, list[Path]](list)
    for folder in reactive.glob("*/*/"):
        by_hash[folder.name].append(folder)
    paths = list[str]()
    hashes_listed = 0
    for folders in by_hash.values():
        hashes_listed += 1
        for folder in folders:
            with suppress(OSError):  # Its pool has gone.
                paths += [entry.path for entry in os.scandir(folder)]
        if len(paths) >= _SAMPLE:
            break
    sample = paths[:: max(len(paths) // _SAMPLE, 1)]
    sizes = Counter[str]()
    for file in filter(None, (read_cache_file(Path(path)) for path in sample)):
        sizes[host_of(file.url)] += max(file.length, 0)  # One that is being written may lack even its header.
    return {host: size * len(paths) / len(sample) * len(by_hash) / hashes_listed for host, size in sizes.items()}
