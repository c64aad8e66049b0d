"""Taking up a certificate when its files change. Until they hold a good pair, the last one stays."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cachewright.control.protocol.key_pairs import KeyPair, read_key_pair
from cachewright.errors import InputError
from cachewright.formats.file_states import file_states
from cachewright.formats.private import write_private
from cachewright.model import units
from cachewright.model.clock import DAY

_WARNED_BEFORE = 14 * DAY


class PairFiles(NamedTuple):
    chain: str
    key: str


class WatchedPair:
    def __init__(self, files: PairFiles, keep: Callable[[KeyPair], None], last_good: KeyPair | None = None) -> None:
        """`keep` stores each new pair. Raises InputError if the files are bad, and there is no `last_good`."""
        self._paths = Path(files.chain), Path(files.key)
        self._keep = keep
        self._read_at: object = None  # The states of the files.
        self.refusal: str | None = None
        if last_good is None:
            self._read_at = file_states(*self._paths)
            last_good = read_key_pair(*self._paths)
            keep(last_good)
        self.pair = last_good

    def renew(self) -> bool:
        """Read the files if they have changed. Returns whether there is a new pair."""
        if (states := file_states(*self._paths)) == self._read_at:
            return False
        earlier = self.pair
        try:
            pair = read_key_pair(*self._paths, in_place_of=earlier)
        except InputError as error:
            self.refusal = str(error)
        else:
            if pair != earlier:
                self._keep(pair)
            self.pair = pair
            self.refusal = None
        self._read_at = states
        return self.pair != earlier

    def warnings(self, whose: str) -> Iterator[str]:
        expires = self.pair.expires
        when = units.iso_time(expires)
        if self.refusal:
            yield f"{whose} stays as it was, until {when}: {self.refusal}"
        if expires < time.time() + _WARNED_BEFORE:
            yield f"{whose} {'has expired' if expires < time.time() else 'expires'} at {when}. Renew it."


class OwnCertificate(WatchedPair):
    """An agent's or the controller's --tls-cert. A checked copy in its state folder outlasts a restart."""

    def __init__(self, folder: Path, files: PairFiles, write: Callable[[Path, bytes], None] = write_private) -> None:
        self.copy = folder / "own.pem"
        super().__init__(files, lambda pair: write(self.copy, pair.pem.encode()), pair_in(self.copy))
        self.renew()


def pair_in(copy: Path) -> KeyPair | None:
    """Return the pair that was kept in this file, unless that is missing or damaged."""
    with suppress(InputError):
        return read_key_pair(copy, copy)
    return None
