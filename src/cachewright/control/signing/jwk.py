"""JWK Sets (RFC 7517). No message here shows a key."""

import base64
import json
from pathlib import Path
from typing import Any, NamedTuple

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from cachewright.errors import InputError
from cachewright.formats.text import read_document
from cachewright.model.tenant import SigningKey

MOST_KEYS = 20  # A token that names none is tried with each.
_ALGORITHMS = {"oct": "HS256", "EC": "ES256", "RSA": "RS256"}
_SHORTEST_SECRET = 16  # Bytes.
_RSA_BITS = range(2048, 8193)

PrivateKey = bytes | ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


class Key(NamedTuple):
    public: SigningKey  # All that a cache is sent.
    private: PrivateKey | None


def read_key_set(path: Path) -> list[Key]:
    """Return the keys for signatures. Those for encryption are passed over, since no encrypted claim is read."""
    try:
        document = json.loads(read_document(path))
        listed = [each for each in document.get("keys", [document]) if each.get("use", "sig") == "sig"]
    except (ValueError, AttributeError, TypeError, RecursionError):
        raise InputError(f'{path} is not a JWK Set. Write JSON such as {{"keys": [{{"kty": "EC", …}}]}}.') from None
    if not 0 < len(listed) <= MOST_KEYS:
        raise InputError(f"{path} has {len(listed)} keys for signatures. Give from 1 to {MOST_KEYS}.")
    keys = []
    for number, members in enumerate(listed, start=1):
        try:
            keys.append(_key(members))
        except KeyError as error:
            raise InputError(f"{path}: key {number} has no member {error}. Add it.") from None
        except InputError as error:
            raise InputError(f"{path}: key {number} {error}.") from None
        except (ValueError, TypeError):
            raise InputError(f"{path}: key {number} has a member that isn't valid. Export it again.") from None
    return keys


def _key(members: dict[str, Any]) -> Key:
    alg = _ALGORITHMS.get(members["kty"])
    if alg is None or members.get("alg", alg) != alg or members.get("crv", "P-256") != "P-256":
        raise InputError(f"is for none of {', '.join(_ALGORITHMS.values())}. Remove it")
    material, private = {"HS256": _secret, "ES256": _elliptic, "RS256": _rsa}[alg](members)
    aud = members.get("aud", ())
    named = {"kid": members.get("kid"), "iss": members.get("iss"), "aud": [aud] if isinstance(aud, str) else aud}
    return Key(SigningKey.model_validate({"alg": alg, "material": material, **named}), private)


def _secret(members: dict[str, Any]) -> tuple[str, PrivateKey | None]:
    secret = _decoded(members["k"])
    if len(secret) < _SHORTEST_SECRET:
        raise InputError(f"is shorter than {_SHORTEST_SECRET} bytes, and could be guessed. Use 32")
    return base64.b64encode(secret).decode(), secret


def _elliptic(members: dict[str, Any]) -> tuple[str, PrivateKey | None]:
    numbers = ec.EllipticCurvePublicNumbers(_number(members["x"]), _number(members["y"]), ec.SECP256R1())
    private = ec.EllipticCurvePrivateNumbers(_number(members["d"]), numbers).private_key() if "d" in members else None
    return _pem(numbers.public_key()), private


def _rsa(members: dict[str, Any]) -> tuple[str, PrivateKey | None]:
    numbers = rsa.RSAPublicNumbers(_number(members["e"]), _number(members["n"]))
    if numbers.n.bit_length() not in _RSA_BITS:
        raise InputError(f"has {numbers.n.bit_length()} bits. Use from {_RSA_BITS[0]} to {_RSA_BITS[-1]}")
    if "d" not in members:
        return _pem(numbers.public_key()), None
    d = _number(members["d"])
    p, q = rsa.rsa_recover_prime_factors(numbers.n, numbers.e, d)
    crt = rsa.rsa_crt_dmp1(d, p), rsa.rsa_crt_dmq1(d, q), rsa.rsa_crt_iqmp(p, q)
    return _pem(numbers.public_key()), rsa.RSAPrivateNumbers(p, q, d, *crt, numbers).private_key()


def _pem(key: ec.EllipticCurvePublicKey | rsa.RSAPublicKey) -> str:
    return key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def _decoded(text: str) -> bytes:
    unpadded = str.rstrip(text, "=")
    return base64.b64decode(unpadded + "=" * (-len(unpadded) % 4), altchars="-_", validate=True)


def _number(text: str) -> int:
    return int.from_bytes(_decoded(text))
