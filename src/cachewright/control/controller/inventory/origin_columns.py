"""The columns of `tenants` that say how an origin is asked. No message here shows a line of a file of credentials."""

import json
import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from ipaddress import ip_address
from itertools import pairwise
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote as percent_encoded
from urllib.parse import urlsplit

from pydantic import ValidationError

from cachewright.errors import InputError
from cachewright.formats.tables import Table
from cachewright.formats.text import read_document
from cachewright.model.tenant import AUTHORITY, FOLDER, HEADER_NAME, Host, Origin, S3Credentials
from cachewright.scenario.hosts import plain_host, words_in

MOST_ORIGINS = 4  # nginx sends a request on only ten times, and each try is one.
_MOST_HEADERS = 20
_FRAMING = ("content-length", "content-range", "content-encoding", "transfer-encoding", "connection")
_THE_CACHES_OWN = (
    *_FRAMING,
    *("host", "range", "if-*", "te", "trailer", "upgrade", "expect", "keep-alive", "via", "cdn-loop"),
    *("accept-encoding", "x-cachewright-*", "x-cw-*", "x-request-id"),
)
_NEVER_PASSED = (*_THE_CACHES_OWN, "authorization", "cookie", "origin", "proxy*", "x-*method*")
_S3_NAMES = {"access_key_id": "access_key", "secret_access_key": "secret_key", "default_region": "region"}
_NEEDS_A_NAME = (
    "is an address, and nginx can check a certificate only against a name. Write a name that the certificate "
    "has, and if DNS lacks it, add it to /etc/hosts on each cache"
)
_NOT_A_URL = "is not a plain http or https URL. Write one such as https://origin.example"

Value = TypeVar("Value")


def read_origins(table: Table) -> list[tuple[Origin, ...]]:
    """Return each row's origin and its backups."""
    return [origins or () for origins in read_addresses(table, "origin", _origins, blank=False)]


def read_addresses(table: Table, column: str, parse: Callable[[str], Value], *, blank: bool) -> list[Value | None]:
    """Parse a column of URLs or hosts. A refused cell that may hold a password or a token isn't shown."""
    cells = table.text(column, blank=blank)
    for row in cells.str.contains("[@?]").arg_true():
        try:
            parse(cells[row])
        except ValueError:
            fix = "Put credentials in origin_headers" if column == "origin" else "Remove that"
            raise InputError(f"{table.place(row)}: {column} has a password or a query. {fix}.") from None
    return table.parsed(column, parse, blank=blank)


def check_origins(place: str, host: Host) -> None:
    for origin in host.origins:
        if origin.tls and _is_address((host.origin_host or origin.name).partition(":")[0]):
            raise InputError(f"{place}: origin {origin} {_NEEDS_A_NAME}. Or put that name in origin_host.")
        if host.origin_headers and not origin.tls and not is_loopback(origin.name):
            raise InputError(f"{place}: origin_headers would reach {origin} in the clear. Use https.")
    has_authorization = any(name.lower() == "authorization" for name, _ in host.origin_headers)
    if bool(host.origin_s3) + has_authorization + bool(host.fill_token) > 1:
        raise InputError(f"{place}: origin_s3, fill_token and origin_headers each set Authorization. Keep one.")


def is_loopback(name: str) -> bool:
    try:
        address = ip_address(name.strip("[]"))
    except ValueError:
        return name == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def service_url(text: str) -> str:
    origin, path = _split(text)
    if origin.tls and _is_address(origin.name):
        raise ValueError(_NEEDS_A_NAME)
    return f"{origin}{path or '/'}"


def authority(text: str) -> str:
    name = plain_host(re.sub(r"(?i)^https?://|/$", "", text.strip()))
    if not re.fullmatch(AUTHORITY, name) or int(re.sub(r"^(\[.*\]|[^:]*):?", "", name) or 1) not in range(1, 65_536):
        raise ValueError("is not a host. Write one such as media.example or media.example:8443, with no wildcard")
    return name


def redirect_targets(text: str) -> tuple[str, ...]:
    return tuple(map(authority, words_in(text)))


def passed_headers(text: str) -> tuple[str, ...]:
    names = _header_names(text, HEADER_NAME.replace("_", ""))  # nginx drops a viewer's header with an underscore.
    for name in names:
        if _is_among(name, _NEVER_PASSED):
            raise ValueError(f"has {name}, which the cache handles itself. Remove it")
    return names


def hidden_headers(text: str) -> tuple[str, ...]:
    patterns = _header_names(text, r"[\w*-]{1,100}")
    for name in _FRAMING:
        if _is_among(name, patterns):
            raise ValueError(f"would hide {name}, which viewers need. Narrow it")
    return patterns


def read_headers(path: Path) -> tuple[tuple[str, str], ...]:
    headers = {}
    for number, line in _lines(read_document(path)):
        found = re.fullmatch(rf"({HEADER_NAME})\s*:\s*([ -~]{{1,4000}})", line)
        if found is None:
            raise InputError(f"{path}, line {number} is not a header. Write Name: value, in ASCII.")
        name = found[1].lower()
        if _is_among(name, _THE_CACHES_OWN) or name in headers:
            fix = "Use origin_host" if name == "host" else "Remove the line"
            raise InputError(f"{path}, line {number}: {name} is repeated, or is the cache's own to set. {fix}.")
        headers[name] = found[1], found[2]
    if not 0 < len(headers) <= _MOST_HEADERS:
        raise InputError(f"{path} has {len(headers)} headers. Write from 1 to {_MOST_HEADERS} lines of Name: value.")
    return tuple(headers.values())


def read_s3_credentials(path: Path) -> S3Credentials:
    """Read JSON, or lines of `name = value` as in TOML, an INI file or a shell's variables."""
    values = {}
    for name, value in _pairs(path):
        name = name.lower().removeprefix("aws_")
        name = _S3_NAMES.get(name, name)
        if name not in S3Credentials.model_fields or name in values:
            raise InputError(f"{path} must have region, access_key and secret_key once each, and nothing else.")
        values[name] = value
    try:
        return S3Credentials.model_validate({name: value for name, value in values.items() if value})
    except ValidationError as errors:
        raise InputError(f"{path}: {errors.errors()[0]['loc'][0]} is missing, or is not plain text.") from None


def _pairs(path: Path) -> Iterator[tuple[str, object]]:
    text = read_document(path)
    if text.lstrip().startswith("{"):
        try:
            yield from json.loads(text).items()
        except (ValueError, RecursionError):
            raise InputError(f"{path} begins as JSON, but isn't. Mend it, or write lines of name = value.") from None
        return
    for number, line in _lines(text):
        if found := re.fullmatch(r"""(?:export )?(\w+)\s*[=:]\s*(["']?)(.*?)\2(?:\s+#.*)?""", line):
            yield found[1], found[3]
        elif not re.fullmatch(r"\[.*\]", line):
            raise InputError(f"{path}, line {number} is not name = value.")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    numbered = enumerate(map(str.strip, text.splitlines()), start=1)
    return ((number, line) for number, line in numbered if line and not line.startswith("#"))


def _origins(text: str) -> tuple[Origin, ...]:
    urls = [url.rstrip(",;") for url in re.sub("(?i)[,;](?=https?://)", " ", text).split()]
    if any(_split(earlier)[1] and ":" not in later for earlier, later in pairwise(urls)):
        raise ValueError("has a space after a path. Write it as %20, or begin a backup with https://")
    if len(urls) > MOST_ORIGINS:
        raise ValueError(f"has over {MOST_ORIGINS} URLs. Keep the origin and its best backups")
    origins = []
    for origin, path in map(_split, urls):
        folder = percent_encoded(path.rstrip("/"), safe="/%!&'()*+,=:@")
        if not re.fullmatch(FOLDER, folder) or re.search(r"/\.\.?(/|$)", folder) or len(folder) > 1000:
            raise ValueError("has a path with an empty or a dot segment, or a very long one. Write it plainly")
        origins.append(origin.model_copy(update={"path": folder}))
    return tuple(origins)


def _split(text: str) -> tuple[Origin, str]:
    """Return a URL's server and its path."""
    try:
        parts = urlsplit(text.strip() if "://" in text else f"http://{text.strip()}")
        port = parts.port
    except ValueError:
        raise ValueError(_NOT_A_URL) from None
    name = parts.hostname or ""
    tls = parts.scheme == "https"
    address = f"{f'[{name}]' if ':' in name else name}:{port or (443 if tls else 80)}"
    is_plain = re.fullmatch(AUTHORITY, address) and not (parts.query or "@" in parts.netloc or parts.fragment)
    if parts.scheme not in ("http", "https") or not is_plain:
        raise ValueError(_NOT_A_URL)
    return Origin(address=address, tls=tls), parts.path


def _is_address(name: str) -> bool:
    return re.fullmatch(r"[0-9.]+|\[.*", name) is not None


def _header_names(text: str, form: str) -> tuple[str, ...]:
    names = tuple(sorted(words_in(text.lower())))
    if not all(re.fullmatch(form, name, re.ASCII) for name in names) or len(names) > _MOST_HEADERS:
        raise ValueError(f"is not a list of up to {_MOST_HEADERS} headers' names. Put spaces between them")
    return names


def _is_among(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)
