"""Refusing a state that is lost or damaged, before anything is written over what is left of it."""

from pathlib import Path

from cachewright.errors import InputError
from cachewright.formats.database import Database

# The values that may be longer than a page. None of them ends in zeros.
_LONG_COLUMNS = {
    "settings": ("value",),
    "caches": ("status", "held"),
    "generations": ("content",),
    "releases": ("content",),
    "purges": ("titles", "prefixes"),
    "inbox": ("content",),
    "parts": ("content",),
    "deployments": ("content",),
}


def refusal(path: Path, fault: str) -> InputError:
    return InputError(
        f"{path} {fault}. To restore a backup, put it in an empty state folder as {path.name}, and start there: the "
        "tokens stay the same. To start afresh, with new tokens for every agent, use an empty state folder."
    )


def has_tokens(folder: Path) -> bool:
    return (folder / "operator.token").exists() or any(folder.glob("agents/*.token"))


def has_zeroed_values(database: Database) -> bool:
    """Look for what SQLite's own check can't see: zeros on the last page of a long value."""
    return any(
        database.rows(f"SELECT 1 FROM {table} WHERE substr(CAST({column} AS BLOB), -16) = zeroblob(16) LIMIT 1")
        for table, columns in _LONG_COLUMNS.items()
        for column in columns
    )
