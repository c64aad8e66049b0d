"""What a manager has learned, in a file. Without it, the copies are still adopted, and the rates are learned anew."""

import ast
import logging
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from cachewright.cooperation.manager import Manager
from cachewright.model.tenant import SHARED

_log = logging.getLogger(__name__)


def save_manager(manager: Manager, path: Path) -> None:
    unfinished = path.with_name(f"{path.name}.new")
    try:
        with unfinished.open("wb") as file:
            np.savez(file, allow_pickle=False, **manager.state())
        unfinished.replace(path)
    except OSError as error:
        _log.warning("What the manager has learned can't be saved: %s", error)


def load_manager(path: Path, name: str) -> Manager | None:
    """Return the saved manager of this server, whatever its orders were then, or None if there is none."""
    try:
        with np.load(path) as state:
            manager = Manager.restore(_from_format_1(dict(state)) if "identity" in state else state)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        _log.warning("%s can't be read, so the manager starts afresh: %s", path.name, error)
        return None
    return manager if manager.name == name else None


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Take the names out of its `identity`, which has each leased pool as "NUMBER NAME". The shared pool is last."""
    _, _, (members, leased) = ast.literal_eval(str(state["identity"]))
    pools = [name for _, name in sorted(map(str.split, leased), key=lambda pool: int(pool[0]))]
    settings = np.delete(state["manager.settings"], 2)  # The number of pools.
    return state | {"members": np.array(members), "pools": np.array([*pools, SHARED]), "manager.settings": settings}
