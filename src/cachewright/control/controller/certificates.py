"""The hosts' certificates. The last good pair of each is in the state, so that it outlasts a restart."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from threading import RLock
from typing import Any

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.store import Store
from cachewright.control.protocol.key_pairs import KeyPair
from cachewright.control.protocol.orders import Certificate
from cachewright.control.protocol.renewal import PairFiles, WatchedPair
from cachewright.errors import InputError, some


class Certificates:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._lock = RLock()
        self._watched: dict[PairFiles, WatchedPair] = {}
        rows = store.rows("SELECT chain_file, key_file, chain, key, expires, names FROM certificates")
        for chain_file, key_file, chain, key, expires, names in rows:
            self._watch(PairFiles(chain_file, key_file), KeyPair(chain, key, expires, tuple(names.split())))
        self._in_use = set(self._watched)

    def require(self, deployment: Deployment) -> None:
        """Raise InputError if a host's files are bad, and no earlier pair of theirs is in use."""
        for files, hosts in hosts_by_files(deployment).items():
            with self._lock:
                if files not in self._in_use and (refusal := self._refusal_of(files)):
                    raise InputError(f"The certificate of {hosts[0]} can't be used: {refusal}")

    def keep_only(self, deployments: Iterable[Deployment]) -> None:
        """Note which are in use, and forget the other pairs, so that no tenant's key outstays it."""
        with self._lock:
            self._in_use = {files for deployment in deployments for files in hosts_by_files(deployment)}
            for files in self._watched.keys() - self._in_use:
                self._store.rows("DELETE FROM certificates WHERE chain_file = ? AND key_file = ?", *files)
                del self._watched[files]

    def renew(self) -> bool:
        """Take up the files that have changed. Returns whether a pair has."""
        with self._lock:
            return any([self._watched[files].renew() for files in self._in_use])  # noqa: C419

    def of(self, deployment: Deployment) -> tuple[Certificate, ...]:
        listed = sorted(hosts_by_files(deployment).items())
        return tuple(Certificate(hosts=tuple(hosts), pem=self._watched[files].pair.pem) for files, hosts in listed)

    def status(self, deployments: Iterable[Deployment]) -> dict[str, dict[str, Any]]:
        """Return, by host, when its certificate expires and why a later one was refused."""
        return {
            host: {"expires": watched.pair.expires, "problem": watched.refusal}
            for deployment in deployments
            for files, hosts in hosts_by_files(deployment).items()
            if (watched := self._watched.get(files))  # A reload may have dropped it just now.
            for host in hosts
        }

    def warnings(self, deployment: Deployment) -> Iterator[str]:
        for files, hosts in hosts_by_files(deployment).items():
            if (watched := self._watched.get(files)) is None:
                continue
            yield from watched.warnings(f"The certificate of {some(hosts)}")
            names = (name for host in hosts for name in (host, *deployment.hosts[host].aliases))
            if uncovered := [name for name in names if not watched.pair.covers(name)]:
                yield f"{files.chain} is not for {some(uncovered)}, so viewers will refuse it there."

    def _refusal_of(self, files: PairFiles) -> str | None:
        """Take up the files as they are now, and return why they can't be used."""
        try:
            watched = self._watched.get(files) or self._watch(files)
        except InputError as error:
            return str(error)
        watched.renew()
        return watched.refusal

    def _watch(self, files: PairFiles, last_good: KeyPair | None = None) -> WatchedPair:
        self._watched[files] = WatchedPair(files, partial(self._keep, files), last_good)
        return self._watched[files]

    def _keep(self, files: PairFiles, pair: KeyPair) -> None:
        values = *files, pair.chain, pair.key, pair.expires, " ".join(pair.names)
        self._store.rows("INSERT OR REPLACE INTO certificates VALUES (?, ?, ?, ?, ?, ?)", *values)


def hosts_by_files(deployment: Deployment) -> dict[PairFiles, list[str]]:
    hosts = defaultdict[PairFiles, list[str]](list)
    for name, host in sorted(deployment.hosts.items()):
        if host.tls_cert:
            hosts[PairFiles(host.tls_cert, host.tls_key)].append(name)
    return hosts
