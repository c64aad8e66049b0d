"""A certificate chain and its private key, checked against each other. No message here shows a key."""

import time
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key

from cachewright.errors import InputError
from cachewright.formats.text import read_document

_NEVER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)  # RFC 5280's mark for no expiry.
_LONGEST_FILE = 100_000
_FEWEST_RSA_BITS = 2048
_CURVES = ("secp256r1", "secp384r1", "secp521r1")


class KeyPair(NamedTuple):
    chain: str  # In PEM, as the key is.
    key: str
    expires: float
    names: tuple[str, ...]

    @property
    def pem(self) -> str:
        return self.chain + self.key

    def covers(self, host: str) -> bool:
        return host in self.names or f"*.{host.partition('.')[2]}" in self.names


def read_key_pair(chain_file: Path, key_file: Path, in_place_of: KeyPair | None = None) -> KeyPair:
    """Raises InputError unless nginx could serve with these files. They may be the same one."""
    try:
        chain = x509.load_pem_x509_certificates(_read(chain_file))
        names = _names_in(chain[0])
        weakness = next(filter(None, map(_weakness, chain)), None)
    except InputError:
        raise
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"{chain_file} has no certificate in PEM. Give the certificate, and then its chain.") from None
    try:
        key = load_pem_private_key(_read(key_file), None, unsafe_skip_rsa_key_validation=True)  # That takes 50 ms.
    except InputError:
        raise
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{key_file} has no private key in PEM, or has a password. Give one without.") from None
    if key.public_key() != chain[0].public_key():
        raise InputError(
            f"{key_file} is not the key of the first certificate in {chain_file}. Give the two that match."
        )
    expires = chain[0].not_valid_after_utc.timestamp()
    if in_place_of is not None and expires < time.time() < in_place_of.expires:
        raise InputError(f"{chain_file} has expired already. Give a later one.")
    if weakness:
        raise InputError(f"{chain_file} has {weakness}, which OpenSSL or viewers refuse. Have it issued again.")
    return KeyPair(
        "".join(certificate.public_bytes(Encoding.PEM).decode() for certificate in chain),
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode(),
        expires,
        names,
    )


def self_signed(name: str) -> KeyPair:
    """Make a pair that never expires."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(datetime(2020, 1, 1, tzinfo=UTC))
        .not_valid_after(_NEVER)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
    return KeyPair(certificate.public_bytes(Encoding.PEM).decode(), pem, _NEVER.timestamp(), (name,))


def _weakness(certificate: x509.Certificate) -> str | None:
    key = certificate.public_key()
    if isinstance(key, rsa.RSAPublicKey) and key.key_size < _FEWEST_RSA_BITS:
        return f"an RSA key of {key.key_size} bits"
    if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name not in _CURVES:
        return f"a key on the curve {key.curve.name}"
    if not isinstance(key, rsa.RSAPublicKey | ec.EllipticCurvePublicKey | ed25519.Ed25519PublicKey):
        return "a key that is neither RSA, ECDSA nor Ed25519"
    is_root = certificate.issuer == certificate.subject  # Nobody checks its signature.
    if not is_root and isinstance(certificate.signature_hash_algorithm, hashes.SHA1 | hashes.MD5):
        return "a signature by SHA-1 or MD5"
    return None


def _read(path: Path) -> bytes:
    try:
        if not path.is_file() or path.stat().st_size > _LONGEST_FILE:
            raise InputError(f"{path} is missing, or is too long to be a certificate or a key. Check the path.")
        return read_document(path).encode()
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}. Give a readable file.") from None


def _names_in(certificate: x509.Certificate) -> tuple[str, ...]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return ()
    return tuple(name.lower() for name in names.get_values_for_type(x509.DNSName))
