"""The certificates and keys in nginx's folder. Each is named by its content, so a renewal changes the configuration."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from cachewright.control.node.spare import write_anyhow

_FOLDER = "tls"


def file_of(pem: str) -> str:
    return f"{_FOLDER}/{hashlib.sha256(pem.encode()).hexdigest()[:24]}.pem"


def write_tls_files(prefix: Path, pems: Iterable[str]) -> None:
    for pem in pems:
        (prefix / _FOLDER).mkdir(0o700, exist_ok=True)
        write_anyhow(prefix / file_of(pem), pem.encode())


def remove_other_tls_files(prefix: Path, pems: Iterable[str]) -> None:
    for path in set((prefix / _FOLDER).glob("*.pem")) - {prefix / file_of(pem) for pem in pems}:
        path.unlink(missing_ok=True)
