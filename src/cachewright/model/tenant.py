"""A tenant, and the hosts that it is served under."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

from cachewright.model.auth import SCHEMES, Scheme, scheme_named

SHARED = ""  # The pool of all tenants that have no lease.
_LABEL = r"[a-z0-9_](?:[a-z0-9_-]*[a-z0-9])?"
HOST = rf"{_LABEL}(?:\.{_LABEL})*"
ALIAS = rf"(?:\*\.)?{HOST}"
HOST_OR_IP = rf"(?:{HOST}|\[[0-9a-f:.]+\])"
ADDRESS = rf"{HOST_OR_IP}:[0-9]{{1,5}}"
AUTHORITY = rf"{HOST_OR_IP}(?::[0-9]{{1,5}})?"
PAGE_ORIGIN = rf"[a-z][a-z0-9+.-]*://(?:{HOST}|{ADDRESS})"
HEADER_NAME = r"[A-Za-z0-9_-]{1,100}"
FOLDER = r"(?:/[A-Za-z0-9._~%!&'()*+,=:@-]+)*"
_SHORTEST_SECRET_OF_LETTERS = 8


def _known_scheme(auth: str) -> str:
    if auth and auth not in SCHEMES:
        raise ValueError("is no scheme that this release knows")
    return auth


HostName = Annotated[str, StringConstraints(pattern=f"^{HOST}$", max_length=253)]
Address = Annotated[str, StringConstraints(pattern=f"^{ADDRESS}$")]
Authority = Annotated[str, StringConstraints(pattern=f"^{AUTHORITY}$", max_length=260)]
Folder = Annotated[str, StringConstraints(pattern=f"^{FOLDER}$", max_length=1000)]
HeaderName = Annotated[str, StringConstraints(pattern=f"^{HEADER_NAME}$")]
HeaderValue = Annotated[str, StringConstraints(pattern=r"^[ -~]+$", max_length=4000)]
Secret = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9 ._~+/=:-]*$", max_length=2000)]


class _Value(BaseModel):
    model_config = ConfigDict(frozen=True, hide_input_in_errors=True)  # The input may be a secret.


class Origin(_Value):
    address: Address
    tls: bool = False
    path: Folder = ""  # It is put before the viewer's.

    @property
    def scheme(self) -> str:
        return "https" if self.tls else "http"

    @property
    def name(self) -> str:
        return self.address.rpartition(":")[0]

    @property
    def authority(self) -> str:
        """Its address as a Host header has it."""
        return self.address.removesuffix(":443" if self.tls else ":80")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}{self.path}"


class S3Credentials(_Value):
    region: Secret
    access_key: Secret
    secret_key: HeaderValue


class SigningKey(_Value):
    """A key that checks URI signatures."""

    kid: str | None
    alg: Literal["HS256", "ES256", "RS256"]
    material: str  # The secret in base64, or the public key in PEM.
    iss: str | None = None  # If it is given, the only issuer that may use this key.
    aud: tuple[str, ...] = ()  # The names by which its tokens may call this network, beside the host's.


class Host(_Value):
    """A name that viewers ask for: where its content comes from, and how its requests are treated."""

    name: HostName
    aliases: tuple[Annotated[str, StringConstraints(pattern=f"^{ALIAS}$", max_length=253)], ...] = ()
    origin: Address
    tls: bool = False  # Whether the origin is asked over TLS.
    origin_path: Folder = ""
    backups: tuple[Origin, ...] = ()
    origin_host: Authority | None = None
    origin_headers: tuple[tuple[HeaderName, HeaderValue], ...] = ()
    origin_s3: S3Credentials | None = None
    follow_redirects: tuple[Authority, ...] = ()
    pass_headers: tuple[HeaderName, ...] = ()
    hide_headers: tuple[str, ...] = ()
    auth: Annotated[str, AfterValidator(_known_scheme)] = ""
    auth_url: Annotated[str, StringConstraints(pattern=rf"^(?:https?://{ADDRESS}/[A-Za-z0-9._~/-]*)?$")] = ""
    bearer: Literal["bypass", "share"] = "bypass"
    secret: Secret = ""
    keys: tuple[SigningKey, ...] = ()
    fill_token: Secret = ""
    cookies: Literal["bypass", "ignore"] = "bypass"
    cors: tuple[Annotated[str, StringConstraints(pattern=rf"^(?:\*|{PAGE_ORIGIN})$")], ...] = ()
    default_ttl: Annotated[float, Field(ge=0, le=1e18, allow_inf_nan=False)] | None = None
    tls_cert: str = ""  # Paths at the controller.
    tls_key: str = ""
    access_log: Literal["prefix", "address", "anonymous"] | None = None
    sites: tuple[str, ...] = ()  # That serve its viewers; with none, all do.
    fallback: Authority | None = None
    refusal: str = ""  # Why this server refuses all of its requests, if it does.

    @property
    def origins(self) -> tuple[Origin, ...]:
        """The origin, and then its backups."""
        return Origin(address=self.origin, tls=self.tls, path=self.origin_path), *self.backups

    @property
    def scheme(self) -> Scheme:
        return scheme_named(self.auth)

    @property
    def secrets(self) -> tuple[str, ...]:
        """Each secret that may sign a link.

        One of secure_link may itself have spaces. If it reads as a phrase, its words alone would be easy to guess.
        """
        words = tuple(self.secret.split())
        if self.auth != "secure_link" or len(words) < 2:
            return words
        is_phrase = any(word.isalpha() and len(word) < _SHORTEST_SECRET_OF_LETTERS for word in words)
        return (self.secret,) if is_phrase else (*words, self.secret)

    def is_served_at(self, site: str) -> bool:
        return not self.sites or site in self.sites


class Tenant(_Value):
    name: str
    hosts: tuple[Host, ...]
    has_lease: bool = False  # One that is smaller than the caches, and so binds.

    @property
    def pool(self) -> str:
        """The name of the space that its copies take."""
        return self.name if self.has_lease else SHARED


def host_of(url: str) -> str:
    """Return the host that a copy's name, or a title, begins with."""
    return url.partition("/")[0]


def canonical_host(name: str, hosts: Mapping[str, str]) -> str | None:
    """Return the host that a name stands for, by `hosts`, which has every host and alias. The longest wildcard wins."""
    labels = name.split(".")
    wildcards = (".".join(["*", *labels[start:]]) for start in range(1, len(labels)))
    return hosts.get(name) or next((hosts[each] for each in wildcards if each in hosts), None)
