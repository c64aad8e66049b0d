"""What the index and the managers call a copy."""

import hashlib
from functools import lru_cache
from typing import NamedTuple

from cachewright.control.node.storage.index import id_of
from cachewright.model.naming import TitleKeys, any_title_of
from cachewright.model.tenant import host_of


class Copy(NamedTuple):
    digest: int  # Its key's MD5, which is its name on the disk.
    url: str  # A slice or a variant has that of its file.
    host: str
    title: str

    @property
    def id(self) -> int:
        return id_of(self.digest)


def digest_of(key: bytes) -> int:
    return int.from_bytes(hashlib.md5(key, usedforsecurity=False).digest())


def copy_of(key: bytes, title_keys: TitleKeys) -> Copy:
    """`key` is nginx's."""
    url = key.partition(b" ")[0].decode("latin-1")
    return Copy(digest_of(key), url, host_of(url), any_title_of(url, title_keys))


@lru_cache(1 << 16)
def title_id(title: str) -> int:
    return int.from_bytes(hashlib.blake2b(title.encode(errors="replace"), digest_size=8).digest()) >> 1
