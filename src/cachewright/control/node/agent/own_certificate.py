"""The agent's own certificate, for the hosts that have none. nginx is given only a checked copy of it."""

from collections.abc import Iterator
from pathlib import Path

from cachewright.control.node.spare import write_anyhow
from cachewright.control.protocol.key_pairs import KeyPair, about_expiry, file_states, read_key_pair, self_signed
from cachewright.errors import InputError

_LAST_GOOD = "own.pem"
_PLACEHOLDER = "placeholder.pem"  # nginx takes no TLS connection without some certificate.


class OwnCertificate:
    def __init__(self, folder: Path, files: tuple[str, str] | None) -> None:
        """Raises InputError if the `files` are bad, and have never been good."""
        self._paths = files and (Path(files[0]), Path(files[1]))
        self._kept = folder / (_LAST_GOOD if files else _PLACEHOLDER)
        self._read_at: object = None
        self._refusal = ""
        try:
            self.pair = read_key_pair(self._kept, self._kept)
        except InputError:
            self._keep(read_key_pair(*self._paths) if self._paths else self_signed("no-certificate.invalid"))
        self.renew()

    @property
    def expires(self) -> float | None:
        return self.pair.expires if self._paths else None

    def renew(self) -> None:
        if self._paths is None or (states := file_states(*self._paths)) == self._read_at:
            return
        try:
            self._keep(read_key_pair(*self._paths, in_place_of=self.pair))
            self._refusal = ""
        except InputError as error:
            self._refusal = str(error)
        self._read_at = states

    def warnings(self) -> Iterator[str]:
        if self._refusal:
            yield f"Its certificate stays as it was: {self._refusal}"
        if self.expires is not None:
            yield from about_expiry("Its certificate", self.expires)

    def _keep(self, pair: KeyPair) -> None:
        self.pair = pair
        write_anyhow(self._kept, pair.pem.encode())
