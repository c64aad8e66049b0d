"""The ways in which a host's requests can be authorised.

A new one is a line here, and lua/cachewright/auth_NAME.lua to check it.
"""

from typing import NamedTuple


class Scheme(NamedTuple):
    needs: str | None = None  # The column of `tenants` that it can't do without.
    parameters: tuple[str, ...] = ()  # That carry its signature, and so are no part of a copy's name.
    in_path: str | None = None  # The one that may also stand in the path, after a ; or a &.
    is_on_openssl: bool = False  # If so, its parameters may be cookies too, and no origin is sent them.


SCHEMES = {
    "public": Scheme(),
    "secure_link": Scheme("secret", ("md5", "expires")),
    "auth_request": Scheme("auth_url"),
    "uri_signing": Scheme("keys", ("URISigningPackage",), in_path="URISigningPackage", is_on_openssl=True),
    "hmac_token": Scheme("secret", ("hdnts", "__token__"), is_on_openssl=True),
}


def scheme_named(auth: str | None) -> Scheme:
    return SCHEMES[auth or "public"]
