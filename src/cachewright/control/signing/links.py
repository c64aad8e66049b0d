"""Signing a link as a tenant's own site would."""

import base64
import hashlib
import hmac
import json
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple
from urllib.parse import SplitResult, unquote

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature

from cachewright.control.signing.jwk import Key, PrivateKey
from cachewright.errors import InputError
from cachewright.model.tenant import Host

_RENEWAL_SECONDS = 3600  # A viewer may pause for this long.


class Link(NamedTuple):
    url: SplitResult  # In its normal form.
    expires: int
    covers_folder: bool
    host: Host
    keys: Sequence[Key]

    @property
    def folder(self) -> str:
        return self.url.path.rpartition("/")[0] + "/"


def normal_escapes(text: str) -> str:
    """Decode the characters that need no escape, and write the other escapes in capitals (RFC 3986 §6.2.2)."""

    def normal(escape: re.Match[str]) -> str:
        character = unquote(escape[0])
        return character if re.fullmatch(r"[\w.~-]", character, re.ASCII) else escape[0].upper()

    return re.sub("%[0-9A-Fa-f]{2}", normal, text)


def _secure_link(link: Link) -> str:
    if link.covers_folder:
        raise InputError("secure_link signs only single files. Leave out --folder, or use another auth.")
    digest = hashlib.md5(f"{link.expires}{link.url.path} {link.host.secrets[0]}".encode(), usedforsecurity=False)
    return f"md5={_encoded(digest.digest())}&expires={link.expires}"


def _hmac_token(link: Link) -> str:
    if link.covers_folder and re.search("[*!&]", link.folder):
        raise InputError("An acl can't name a folder that has *, ! or & in its path. Leave out --folder.")
    fields = f"exp={link.expires}" + (f"~acl={link.folder}*" if link.covers_folder else "")
    text = fields if link.covers_folder else f"{fields}~url={link.url.path}"
    return f"hdnts={fields}~hmac={hmac.digest(bytes.fromhex(link.host.secrets[0]), text.encode(), 'sha256').hex()}"


def _uri_signing(link: Link) -> str:
    key = next((key for key in link.keys if key.private is not None), None)
    if key is None or key.private is None:
        raise InputError(f"The keys of {link.host.name} are all public. Give a set with a private one, as --keys FILE.")
    claims: dict[str, object] = {"exp": link.expires}
    if link.covers_folder:
        start = re.sub(r"[.\[\]()*+?{}|^$\\]", r"\\\g<0>", f"{link.url.scheme}://{link.url.netloc}{link.folder}")
        renewal = {"cdniets": _RENEWAL_SECONDS, "cdnistt": 1, "cdnistd": link.folder.count("/") - 1}
        claims |= {"cdniuc": f"regex:{start}.*", **renewal}
    else:
        claims["cdniuc"] = f"hash:sha-256;{_encoded(hashlib.sha256(link.url.geturl().encode()).digest())}"
    header = {"alg": key.public.alg} | ({} if key.public.kid is None else {"kid": key.public.kid})
    text = ".".join(_encoded(json.dumps(part, separators=(",", ":")).encode()) for part in (header, claims))
    return f"URISigningPackage={text}.{_encoded(_signature(key.private, text.encode()))}"


def _signature(key: PrivateKey, text: bytes) -> bytes:
    if isinstance(key, bytes):
        return hmac.digest(key, text, "sha256")
    if isinstance(key, ec.EllipticCurvePrivateKey):
        return b"".join(
            number.to_bytes(32) for number in decode_dss_signature(key.sign(text, ec.ECDSA(hashes.SHA256())))
        )
    return key.sign(text, padding.PKCS1v15(), hashes.SHA256())


def _encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


# Each gives the parameters that sign a link.
SIGNERS: dict[str, Callable[[Link], str]] = {
    "secure_link": _secure_link,
    "uri_signing": _uri_signing,
    "hmac_token": _hmac_token,
}
