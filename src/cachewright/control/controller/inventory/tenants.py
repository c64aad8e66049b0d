"""The table of tenants: where each one's content comes from, and how its requests are treated."""

import re
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from pydantic import ValidationError

from cachewright.errors import InputError, quote, some
from cachewright.formats.frame import TableSource
from cachewright.formats.names import fold, likely_meant
from cachewright.formats.quantities import parse_duration
from cachewright.formats.tables import Table, read_table
from cachewright.model.notices import Notices
from cachewright.model.tenant import PAGE_ORIGIN, Host, Tenant

AUTH = ("public", "secure_link", "auth_request")
_REQUIRED = ["host", "origin"]
_OPTIONAL = ["auth", "auth_url", "secret", "fill_token", "cookies", "cors", "default_ttl"]
_NEEDED_FOR = {"secure_link": "secret", "auth_request": "auth_url"}


def read_tenants(source: TableSource | None, default_auth: str | None, notices: Notices) -> list[Tenant]:
    if source is None:
        return []
    table = read_table(source, _REQUIRED, _OPTIONAL)
    _check_unknown_columns(source, table, notices)
    if not len(table):
        raise InputError(f"{table.name} lists no tenant. Add a row of host,origin.")
    hosts = table.text("host").str.to_lowercase().str.strip_chars_end(".")
    keep, origins = (
        table.require_distinct("host", hosts, table.rows.drop("line", "host")),
        table.parsed("origin", _origin),
    )
    columns: dict[str, list[Any]] = {
        "auth": [auth or default_auth for auth in table.parsed("auth", _one_of(*AUTH), blank=True)],
        "auth_url": table.parsed("auth_url", _with_port, blank=True),
        "secret": table.text("secret", blank=True).to_list(),
        "fill_token": table.text("fill_token", blank=True).to_list(),
        "cookies": table.parsed("cookies", _one_of("bypass", "ignore"), blank=True),
        "cors": table.parsed("cors", _page_origins, blank=True),
        "default_ttl": table.quantities("default_ttl", parse_duration, blank=True),
    }
    tenants = []
    for row in keep.arg_true():
        given = {column: values[row] for column, values in columns.items() if values[row] not in (None, "")}
        _check_auth(table.place(row), given)
        origin = origins[row]
        assert origin is not None
        try:
            host = Host(name=hosts[row], origin=origin[0], tls=origin[1], **given)
        except ValidationError as errors:  # The value isn't shown, since it may be a secret.
            field = errors.errors()[0]["loc"][0]
            column = "host" if field == "name" else field
            raise InputError(
                f"{table.place(row)}: {column} has a character that it may not. Use letters, digits and .-_"
            ) from None
        tenants.append(Tenant(name=host.name, hosts=(host,)))
    return tenants


def _check_unknown_columns(source: TableSource, table: Table, notices: Notices) -> None:
    """Refuse a column that seems meant as one of ours: passed over, it could leave a tenant served unsigned."""
    unknown = [name for name in dict.fromkeys(table.columns) if name and name not in _REQUIRED + _OPTIONAL]
    absent = [name for name in _OPTIONAL if name not in table]
    naming_a_check = _columns_naming_a_check(source, table, unknown)
    for name in unknown:
        meant = "auth" if name in naming_a_check else likely_meant(name, absent)
        if meant is not None:
            raise InputError(
                f"{table.name} has the column {quote(name)}, which is not known. Did you mean {quote(meant)}? "
                "Rename it, or remove it."
            )
    if unknown:
        notices.note(f"{table.name}: these columns are not used: {some(unknown, 20)}.")


def _columns_naming_a_check(source: TableSource, table: Table, unknown: list[str]) -> set[str]:
    """In a table with no `auth`, the unknown columns that hold a value which only `auth` takes."""
    # The reader can't return a repeated column, or one named as its own line numbers are.
    readable = [name for name in unknown if name != "line" and table.columns.count(name) == 1]
    if "auth" in table or not readable:
        return set()
    rows = read_table(source, _REQUIRED, readable).rows
    return {name for name in readable if any(fold(str(cell)) in _NEEDED_FOR for cell in rows[name])}


def _check_auth(place: str, given: dict[str, Any]) -> None:
    for auth, column in _NEEDED_FOR.items():
        if given.get("auth") == auth and column not in given:
            raise InputError(f"{place}: {auth} needs a value in the column {column}.")
        if given.get("auth") != auth and column in given:
            raise InputError(f"{place}: nothing uses its {column}. Set auth to {auth}, or empty that cell.")


def _one_of(*words: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if (word := text.strip().lower()) not in words:
            raise ValueError(f"is not one of {', '.join(words)}")
        return word

    return parse


def _page_origins(text: str) -> tuple[str, ...]:
    """As a browser sends them: with no path, and no default port."""
    spelled = (origin.removesuffix("/") for origin in re.findall(r"[^\s,;]+", text.lower()))
    origins = tuple(dict.fromkeys(re.sub(r"^(https://.*):443$|^(http://.*):80$", r"\1\2", each) for each in spelled))
    if origins != ("*",) and not all(re.fullmatch(PAGE_ORIGIN, origin) for origin in origins):
        raise ValueError("is neither * nor the origins of pages. Write ones such as https://www.films.example")
    return origins


def _with_port(text: str) -> str:
    parts = urlsplit(text.strip() if "://" in text else f"http://{text.strip()}")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.username:
        raise ValueError("is not a plain http or https URL. Write one such as https://origin.example")
    if parts.scheme == "https" and re.fullmatch(r"[0-9.]+|.*:.*", parts.hostname):
        raise ValueError(
            "is an address, and nginx can check a certificate only against a name. Write a name that the certificate "
            "has, and if DNS lacks it, add it to /etc/hosts on each cache"
        )
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    return f"{parts.scheme}://{host}:{parts.port or (443 if parts.scheme == 'https' else 80)}{parts.path or '/'}"


def _origin(text: str) -> tuple[str, bool]:
    parts = urlsplit(_with_port(text))
    if parts.path != "/":
        raise ValueError("has a path. Give only the scheme, the host and the port")
    return parts.netloc, parts.scheme == "https"
