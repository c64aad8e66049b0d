"""A tenant, and the hosts that it is served under."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

SHARED = ""  # The pool of all tenants that have no lease.
_LABEL = r"[a-z0-9_](?:[a-z0-9_-]*[a-z0-9])?"
HOST = rf"{_LABEL}(?:\.{_LABEL})*"
ADDRESS = rf"(?:{HOST}|\[[0-9a-f:.]+\]):[0-9]{{1,5}}"
PAGE_ORIGIN = rf"[a-z][a-z0-9+.-]*://(?:{HOST}|{ADDRESS})"

Address = Annotated[str, StringConstraints(pattern=f"^{ADDRESS}$")]
Secret = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9 ._~+/=:-]*$", max_length=2000)]


class Host(BaseModel):
    """A name that viewers ask for: where its content comes from, and how its requests are treated."""

    model_config = ConfigDict(frozen=True)

    name: Annotated[str, StringConstraints(pattern=f"^{HOST}$", max_length=253)]
    origin: Address
    tls: bool = False  # Whether the origin is asked over TLS.
    auth: Literal["", "public", "secure_link", "auth_request"] = ""
    auth_url: Annotated[str, StringConstraints(pattern=rf"^(?:https?://{ADDRESS}/[A-Za-z0-9._~/-]*)?$")] = ""
    secret: Secret = ""
    fill_token: Secret = ""
    cookies: Literal["bypass", "ignore"] = "bypass"
    cors: tuple[Annotated[str, StringConstraints(pattern=rf"^(?:\*|{PAGE_ORIGIN})$")], ...] = ()
    default_ttl: Annotated[float, Field(ge=0, le=1e18, allow_inf_nan=False)] | None = None


class Tenant(BaseModel):
    model_config = ConfigDict(frozen=True)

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
