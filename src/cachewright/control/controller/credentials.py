"""Who may call the controller, and the keys that the caches share.

The tokens in the state folder derive from the controller's secret. Of those that the API issues, it keeps only a hash.
"""

import hashlib
import hmac
import secrets
from collections.abc import Iterable
from threading import Lock
from typing import Any, Literal, NamedTuple

from cachewright.control.controller.store import Store
from cachewright.control.protocol.fields import label_of
from cachewright.control.protocol.key_pairs import self_signed
from cachewright.control.protocol.orders import PEER_NAME, PeerTls
from cachewright.errors import InputError, quote
from cachewright.formats.names import file_name
from cachewright.formats.private import write_private

Role = Literal["operator", "viewer", "tenant", "agent", "router"]
MOST_TOKENS = 10_000


class Caller(NamedTuple):
    id: str  # Of its token.
    role: Role
    subject: str | None = None  # A tenant's name, or an agent's server.

    @property
    def tenant(self) -> str | None:
        return self.subject if self.role == "tenant" else None

    @property
    def server(self) -> str | None:
        return self.subject if self.role == "agent" else None

    def described(self) -> dict[str, Any]:
        return {"id": self.id, "role": self.role, "tenant": self.tenant, "server": self.server}


class Credentials:
    def __init__(self, store: Store) -> None:
        store.put("secret", store.get("secret") or secrets.token_hex(32))
        self._store = store
        self._lock = Lock()
        self._secret = store.get("secret").encode()
        self._revocations: dict[str, int] = store.get("revocations", {})  # Of each token in the state folder.
        self.peer_secret = self._derived("peers")
        self.message_key = self._derived("messages")
        self._servers = set(store.sites_of_servers())
        self._by_digest: dict[str, Caller] = {}
        self._index()

    def token_of(self, server: str | None) -> str:
        """Return a server's token in the state folder, or for None, the operator's."""
        purpose = _purpose(server)
        revocations = self._revocations.get(purpose)
        return self._derived(f"{revocations} {purpose}" if revocations else purpose)

    def caller_with(self, token: bytes) -> Caller | None:
        """Its server or tenant may have been removed since."""
        return self._by_digest.get(_digest(token))

    def write_tokens(self, servers: Iterable[str]) -> None:
        """Write those of these servers, and the operator's, into the state folder."""
        with self._lock:
            (self._store.folder / "agents").mkdir(exist_ok=True)
            for server in (None, *servers):
                self._write(server)
            self._servers.update(servers)
            self._index()

    def issue(self, role: Role, subject: str | None, note: str, now: float) -> tuple[Caller, str]:
        token = secrets.token_hex(32)
        caller = Caller(secrets.token_hex(8), role, subject)
        with self._lock:
            if len(self._by_digest) >= MOST_TOKENS:
                raise InputError(f"There are {MOST_TOKENS:,} tokens. Revoke some.")
            digest = _digest(token.encode())
            self._store.rows(
                "INSERT INTO tokens VALUES (?, ?, ?, ?, ?, ?)", caller.id, digest, role, subject, note, now
            )
            self._by_digest = self._by_digest | {digest: caller}
        return caller, token

    def listed(self) -> list[dict[str, Any]]:
        servers = (None, *sorted(self._servers))
        in_files = [
            self._caller(each).described() | {"note": "", "created": None, "file": _file(each)} for each in servers
        ]
        rows = self._store.rows("SELECT note, created, id, role, subject FROM tokens ORDER BY created")
        issued = [
            Caller(*rest).described() | {"note": note, "created": created, "file": None}
            for note, created, *rest in rows
        ]
        return in_files + issued

    def revoke(self, token_id: str) -> None:
        """A token of the state folder is replaced by a new one in its file, so that nobody is locked out."""
        with self._lock:
            in_files = [server for server in (None, *self._servers) if self._caller(server).id == token_id]
            if in_files:
                purpose = _purpose(in_files[0])
                revocations = self._revocations | {purpose: self._revocations.get(purpose, 0) + 1}
                self._store.put("revocations", revocations)
                self._revocations = revocations
            elif not self._store.rows("DELETE FROM tokens WHERE id = ? RETURNING id", token_id):
                raise LookupError(f"There is no token {quote(token_id)}.")
            self._index()
            for server in in_files:
                self._write(server)

    def peer_tls(self) -> PeerTls:
        """Return the certificate that all caches share. Like their secret, it says only that one is of this network."""
        if self._store.get("peer_tls") is None:
            pair = self_signed(PEER_NAME)
            self._store.put("peer_tls", PeerTls(certificate=pair.chain, key=pair.key).model_dump())
        return PeerTls(**self._store.get("peer_tls"))

    def _index(self) -> None:
        in_files = {_digest(self.token_of(each).encode()): self._caller(each) for each in (None, *self._servers)}
        rows = self._store.rows("SELECT digest, id, role, subject FROM tokens")
        self._by_digest = in_files | {digest: Caller(*rest) for digest, *rest in rows}

    def _caller(self, server: str | None) -> Caller:
        revocations = self._revocations.get(_purpose(server))
        ending = f".{revocations + 1}" if revocations else ""
        if server is None:
            return Caller(f"operator{ending}", "operator")
        return Caller(f"agent-{label_of(server)}{ending}", "agent", server)

    def _write(self, server: str | None) -> None:
        path = self._store.folder / _file(server)
        token = self.token_of(server).encode()
        if not path.exists() or path.read_bytes() != token:  # So that its owner and mode stay.
            write_private(path, token)

    def _derived(self, purpose: str) -> str:
        return hmac.new(self._secret, purpose.encode(), "sha256").hexdigest()[:40]


def _purpose(server: str | None) -> str:
    return "operator" if server is None else f"agent {server}"


def _file(server: str | None) -> str:
    return "operator.token" if server is None else f"agents/{file_name(server)}.token"


def _digest(token: bytes) -> str:
    """A token is random and long, so a quick hash is enough."""
    return hashlib.sha256(token).hexdigest()
