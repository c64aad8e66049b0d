"""The hosts' certificates. Each is taken up when its files change, and the last good pair stays until then."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.store import Store
from cachewright.control.protocol.key_pairs import KeyPair, about_expiry, file_states, read_key_pair
from cachewright.control.protocol.orders import Certificate
from cachewright.errors import InputError, some
from cachewright.model import units


class Files(NamedTuple):
    chain: str
    key: str


class Certificates:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._lock = RLock()
        rows = store.rows("SELECT chain_file, key_file, chain, key, expires, names FROM certificates")
        self._pairs = {
            Files(chain_file, key_file): KeyPair(chain, key, expires, tuple(names.split()))
            for chain_file, key_file, chain, key, expires, names in rows
        }
        self._in_use = set(self._pairs)
        self._read_at: dict[Files, object] = {}  # The states of the files.
        self._refusals: dict[Files, str] = {}

    def require(self, deployment: Deployment) -> None:
        """Raise InputError if a host's files are bad, and no earlier pair of theirs is in use."""
        for files, hosts in hosts_by_files(deployment).items():
            with self._lock:
                if files in self._in_use:
                    continue
                self._take_up(files)
                if files in self._refusals:
                    raise InputError(f"The certificate of {hosts[0]} can't be used: {self._refusals[files]}")

    def keep_only(self, deployments: Iterable[Deployment]) -> None:
        """Note which are in use, and forget the other pairs, so that no tenant's key outstays it."""
        with self._lock:
            self._in_use = {files for deployment in deployments for files in hosts_by_files(deployment)}
            for files in self._pairs.keys() - self._in_use:
                self._store.rows("DELETE FROM certificates WHERE chain_file = ? AND key_file = ?", *files)
                del self._pairs[files]
                self._read_at.pop(files, None)

    def renew(self) -> bool:
        """Take up the files that have changed. Returns whether a pair has."""
        with self._lock:
            return any([self._take_up(files) for files in self._in_use])  # noqa: C419

    def of(self, deployment: Deployment) -> tuple[Certificate, ...]:
        listed = sorted(hosts_by_files(deployment).items())
        return tuple(Certificate(hosts=tuple(hosts), pem=self._pairs[files].pem) for files, hosts in listed)

    def status(self, deployments: Iterable[Deployment]) -> dict[str, dict[str, Any]]:
        """Return, by host, when its certificate expires and why a later one was refused."""
        return {
            host: {"expires": pair.expires, "problem": self._refusals.get(files)}
            for deployment in deployments
            for files, hosts in hosts_by_files(deployment).items()
            if (pair := self._pairs.get(files))  # A reload may have dropped it just now.
            for host in hosts
        }

    def warnings(self, deployment: Deployment) -> Iterator[str]:
        for files, hosts in hosts_by_files(deployment).items():
            if (pair := self._pairs.get(files)) is None:
                continue
            whose = f"The certificate of {some(hosts)}"
            if refusal := self._refusals.get(files):
                yield f"{whose} stays as it was, until {units.iso_time(pair.expires)}: {refusal}"
            yield from about_expiry(whose, pair.expires)
            names = (name for host in hosts for name in (host, *deployment.hosts[host].aliases))
            if uncovered := [name for name in names if not pair.covers(name)]:
                yield f"{files.chain} is not for {some(uncovered)}, so viewers will refuse it there."

    def _take_up(self, files: Files) -> bool:
        paths = Path(files.chain), Path(files.key)
        if (states := file_states(*paths)) == self._read_at.get(files):
            return False
        try:
            pair = read_key_pair(*paths, in_place_of=self._pairs.get(files))
        except InputError as error:
            self._refusals[files] = str(error)
            self._read_at[files] = states
            return False
        is_new = pair != self._pairs.get(files)
        if is_new:
            values = *files, pair.chain, pair.key, pair.expires, " ".join(pair.names)
            self._store.rows("INSERT OR REPLACE INTO certificates VALUES (?, ?, ?, ?, ?, ?)", *values)
        self._pairs[files] = pair
        self._read_at[files] = states
        self._refusals.pop(files, None)
        return is_new


def hosts_by_files(deployment: Deployment) -> dict[Files, list[str]]:
    hosts = defaultdict[Files, list[str]](list)
    for name, host in sorted(deployment.hosts.items()):
        if host.tls_cert:
            hosts[Files(host.tls_cert, host.tls_key)].append(name)
    return hosts
