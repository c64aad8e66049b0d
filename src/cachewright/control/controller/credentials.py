"""The tokens and keys that derive from the controller's secret."""

import hmac
import secrets
from collections.abc import Iterable

from cachewright.control.controller.store import Store
from cachewright.control.protocol.key_pairs import self_signed
from cachewright.control.protocol.orders import PEER_NAME, PeerTls
from cachewright.formats.names import file_name
from cachewright.formats.private import write_private


class Credentials:
    def __init__(self, store: Store) -> None:
        store.put("secret", store.get("secret") or secrets.token_hex(32))
        self._store = store
        self._secret = store.get("secret").encode()
        self.operator_token = self._derived("operator")
        self.peer_secret = self._derived("peers")
        self.message_key = self._derived("messages")
        self._tokens = {name: self.token_of(name) for name in store.sites_of_servers()}

    def token_of(self, server: str) -> str:
        return self._derived(f"agent {server}")

    def server_with(self, token: bytes) -> str | None:
        """Return the server whose token this is. It may have been removed since."""
        return next((name for name, own in self._tokens.items() if hmac.compare_digest(token, own.encode())), None)

    def issue_tokens(self, servers: Iterable[str]) -> None:
        """Write them, and the operator's, into the state folder."""
        tokens = {name: self.token_of(name) for name in servers}
        (self._store.folder / "agents").mkdir(exist_ok=True)
        files = {f"agents/{file_name(name)}": token for name, token in tokens.items()}
        for name, token in (files | {"operator": self.operator_token}).items():
            path = self._store.folder / f"{name}.token"
            if not path.exists() or path.read_bytes() != token.encode():  # So that its owner and mode stay.
                write_private(path, token.encode())
        self._tokens = self._tokens | tokens

    def peer_tls(self) -> PeerTls:
        """Return the certificate that all caches share. Like their secret, it says only that one is of this network."""
        if self._store.get("peer_tls") is None:
            pair = self_signed(PEER_NAME)
            self._store.put("peer_tls", PeerTls(certificate=pair.chain, key=pair.key).model_dump())
        return PeerTls(**self._store.get("peer_tls"))

    def _derived(self, purpose: str) -> str:
        return hmac.new(self._secret, purpose.encode(), "sha256").hexdigest()[:40]
