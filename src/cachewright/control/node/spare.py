"""Writing the small files that nginx can't run without, even while the state's disk is full."""

import errno
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from cachewright.formats.private import write_private

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_MEMORY = "/dev/shm"


@cache
def spare_folder() -> Path:
    """Return a private folder, in memory if there is such a place."""
    return Path(tempfile.mkdtemp(prefix="cachewright-", dir=_MEMORY if os.access(_MEMORY, os.W_OK) else None))


def write_anyhow(path: Path, content: bytes) -> None:
    """Write a private file, unless it has this content. With no room, it is a link into the spare folder."""
    with suppress(OSError):
        if path.read_bytes() == content:
            return
    unfinished = path.with_name(f"{path.name}.new")
    try:
        write_private(unfinished, content)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        descriptor, spare = tempfile.mkstemp(dir=spare_folder())
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        unfinished.unlink(missing_ok=True)
        unfinished.symlink_to(spare)
    replace(unfinished, path)


def replace(new: Path, old: Path) -> None:
    """Move a file into another's place. If that was a link into the spare folder, what it led to goes."""
    outdated = old.readlink() if old.is_symlink() else None
    new.replace(old)
    if outdated is not None and outdated.parent == spare_folder():
        outdated.unlink(missing_ok=True)
