"""Telling whether files have changed, without reading them."""

from pathlib import Path


def file_states(*paths: Path) -> tuple[object, ...]:
    """Return what changes when any of these files does."""
    states: list[object] = []
    for path in paths:
        try:
            found = path.stat()
            states.append((found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))
        except OSError as error:
            states.append(error.errno)
    return tuple(states)
