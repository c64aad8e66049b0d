"""The table of tenants: where each one's content comes from, and how its requests are treated."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cachewright.control.controller.inventory import origin_columns
from cachewright.control.protocol.orders import hosts_of
from cachewright.errors import InputError, quote, some, suggest
from cachewright.formats.frame import TableSource
from cachewright.formats.names import Names, fold, likely_meant
from cachewright.formats.quantities import parse_duration
from cachewright.formats.tables import Table, read_table
from cachewright.model.auth import SCHEMES
from cachewright.model.notices import Notices
from cachewright.model.tenant import PAGE_ORIGIN, Host, SigningKey, Tenant, canonical_host
from cachewright.scenario.hosts import NAMING_COLUMNS, HostRow, Hosts, one_of, words_in
from cachewright.settings.model import Settings

_REQUIRED = ["host", "origin"]
# Passed over, a misspelling of one of these could leave a tenant served unsigned, or nothing of it stored.
_NEVER_MISSPELT = ["auth", "auth_url", "secret", "fill_token", "cookies", "cors", "default_ttl"]
_CHECKS = {name for name, scheme in SCHEMES.items() if scheme.needs}
_CREDENTIALS = {scheme.needs for scheme in SCHEMES.values() if scheme.needs}


def _page_origins(text: str) -> tuple[str, ...]:
    """Spell them as a browser sends them: with no path, and no default port."""
    spelled = (origin.removesuffix("/") for origin in words_in(text.lower()))
    origins = tuple(dict.fromkeys(re.sub(r"^(https://.*):443$|^(http://.*):80$", r"\1\2", each) for each in spelled))
    if origins != ("*",) and not all(re.fullmatch(PAGE_ORIGIN, origin) for origin in origins):
        raise ValueError("is neither * nor the origins of pages. Write ones such as https://www.films.example")
    return origins


def _signing_keys(path: Path) -> tuple[SigningKey, ...]:
    from cachewright.control.signing.jwk import read_key_set  # It needs the extra [live], and an export may lack that.

    return tuple(key.public for key in read_key_set(path))


_ADDRESS_PARSERS: dict[str, Callable[[str], Any]] = {
    "origin_host": origin_columns.authority,
    "follow_redirects": origin_columns.redirect_targets,
    "auth_url": origin_columns.service_url,
    "fallback": origin_columns.authority,
}
_PARSERS: dict[str, Callable[[str], Any]] = {
    "pass_headers": origin_columns.passed_headers,
    "hide_headers": origin_columns.hidden_headers,
    "bearer": partial(one_of, words=("bypass", "share")),
    "secret": str,
    "fill_token": str,
    "cookies": partial(one_of, words=("bypass", "ignore")),
    "cors": _page_origins,
    "access_log": partial(one_of, words=("prefix", "address", "anonymous")),
}
# The files that belong to a version of the deployment. A certificate doesn't: it is renewed without a reload.
_FILE_READERS: dict[str, Callable[[Path], Any]] = {
    "origin_headers": origin_columns.read_headers,
    "origin_s3": origin_columns.read_s3_credentials,
    "keys": _signing_keys,
}
_OPTIONAL = [
    *NAMING_COLUMNS,
    *_ADDRESS_PARSERS,
    *_PARSERS,
    *_FILE_READERS,
    "default_ttl",
    "tls_cert",
    "tls_key",
    "sites",
]


def read_tenants_table(source: TableSource, notices: Notices) -> Table:
    table = read_table(source, _REQUIRED, _OPTIONAL)
    _check_unknown_columns(source, table, notices)
    return table


def attached_files(source: TableSource) -> list[Path]:
    """Return the files that the table names, and that a version of the deployment keeps."""
    table = read_table(source, _REQUIRED, list(_FILE_READERS))
    paths = (path for column in _FILE_READERS for path in _paths(source, table, column))
    return [path for path in dict.fromkeys(paths) if path is not None and path.is_file()]


def read_tenants(
    source: TableSource, table: Table, hosts: Hosts, nodes: Names | None, saved: Mapping[str, Path], notices: Notices
) -> list[Tenant]:
    """`saved` stand in for the attached files of those names. With no `nodes`, `sites` isn't read."""
    origins = origin_columns.read_origins(table)
    columns: dict[str, list[Any]] = {name: table.parsed(name, parse, blank=True) for name, parse in _PARSERS.items()}
    for name, parse in _ADDRESS_PARSERS.items():
        columns[name] = origin_columns.read_addresses(table, name, parse, blank=True)
    columns["default_ttl"] = table.quantities("default_ttl", parse_duration, blank=True)
    if nodes is not None:
        columns["sites"] = table.parsed("sites", partial(_sites, nodes=nodes), blank=True)
    for name in ("tls_cert", "tls_key"):
        columns[name] = [path and str(path) for path in _paths(source, table, name)]
    for name, read in _FILE_READERS.items():
        columns[name] = _from_files(table, name, _paths(source, table, name), read, saved)

    def host_in(row: HostRow) -> Host:
        given = {column: values[row.row] for column, values in columns.items() if values[row.row] not in (None, "")}
        first, *backups = origins[row.row]
        given |= {"origin": first.address, "tls": first.tls, "origin_path": first.path, "backups": backups}
        place = table.place(row.row)
        _check_credentials(place, row.auth, given)
        host = _validated(place, {"name": row.name, "aliases": row.aliases, "auth": row.auth or "", **given})
        _check_host(place, host, notices)
        return host

    by_tenant = defaultdict[str, list[Host]](list)
    for row in hosts.rows:
        by_tenant[row.tenant].append(host_in(row))
    return [Tenant(name=name, hosts=tuple(own)) for name, own in by_tenant.items()]


def read_host(settings: Settings, name: str) -> tuple[Host, Path | None]:
    """Return the host that has this name or alias, and its file of keys."""
    if (source := settings.tenants) is None:
        raise InputError("tenants is not set. Name the scenario, or give --tenants.")
    table = read_tenants_table(source, Notices())
    hosts = Hosts(settings, table)
    if (found := canonical_host(name, hosts.by_any_name)) is None:
        raise InputError(f"{quote(name)} is no host of {table.name}. {suggest(name, hosts.by_any_name)}")
    [row] = [row.row for row in hosts.rows if row.name == found]
    return hosts_of(read_tenants(source, table, hosts, None, {}, Notices()))[found], _paths(source, table, "keys")[row]


def _paths(source: TableSource, table: Table, column: str) -> list[Path | None]:
    """Read a column of paths, which are relative to the table."""
    folder = source.parent if isinstance(source, Path) else Path()
    cells = table.text(column, blank=True)
    for row in (cells.str.contains(r"[\x00-\x1f]|-----BEGIN|^\{") | (cells.str.len_bytes() > 255)).arg_true():
        raise InputError(f"{table.place(row)}: {column} must be a file's path, and not what is in the file.")
    return [cell and folder / cell.replace("\\", "/") for cell in cells]


def _from_files(
    table: Table, column: str, paths: list[Path | None], read: Callable[[Path], Any], saved: Mapping[str, Path]
) -> list[Any]:
    contents: dict[Path | None, Any] = {None: None}
    for row, path in enumerate(paths):
        if path is None or path in contents:
            continue
        if str(path) not in saved and not path.is_file():  # The cell isn't shown, in case it is the secret itself.
            raise InputError(f"{table.place(row)}: {column} names no file. Give a path, from {table.name}'s folder.")
        contents[path] = read(saved.get(str(path), path))
    return [contents[path] for path in paths]


def _sites(text: str, nodes: Names) -> tuple[str, ...]:
    """A node's name may have spaces, and then commas must separate them."""
    names = [name for name in re.split("[,;]", text) if name.strip()]
    names = [word for name in names for word in ([name] if nodes.find(name) is not None else name.split())]
    for name in names:
        if nodes.find(name) is None:
            raise ValueError(f"has a name that isn't known: {nodes.explain(name)}")
    return tuple(sorted({nodes.names[nodes.index(name)] for name in names}))


def _validated(place: str, fields: dict[str, Any]) -> Host:
    try:
        return Host(**fields)
    except ValidationError as errors:  # The value isn't shown, since it may be a secret.
        field = errors.errors()[0]["loc"][0]
        column = "host" if field == "name" else field
        raise InputError(f"{place}: {column} has a character that it may not. Use letters, digits and .-_") from None


def _check_credentials(place: str, auth: str | None, given: Mapping[str, Any]) -> None:
    needed = SCHEMES[auth or "public"].needs
    if needed and needed not in given:
        raise InputError(f"{place}: {auth} needs a value in the column {needed}.")
    for column in sorted(_CREDENTIALS.intersection(given) - {needed}):
        users = " or ".join(name for name, scheme in SCHEMES.items() if scheme.needs == column)
        raise InputError(f"{place}: nothing uses its {column}. Set auth to {users}, or empty that cell.")


def _check_host(place: str, host: Host, notices: Notices) -> None:
    if host.auth == "hmac_token" and not all(re.fullmatch("(?:[0-9A-Fa-f]{2})+", each) for each in host.secrets):
        raise InputError(f"{place}: a secret of hmac_token is in hexadecimal. Make one with: openssl rand -hex 32")
    if host.auth == "secure_link" and " " in host.secrets[0]:
        notices.note(f"{place}: secret has a word of under 8 letters, so it is one phrase, and not several secrets.")
    if host.bearer == "share" and host.auth != "auth_request":
        raise InputError(f"{place}: nothing would check a bearer token. Set auth to auth_request, or empty bearer.")
    if bool(host.tls_cert) != bool(host.tls_key):
        raise InputError(f"{place}: tls_cert and tls_key go together. Give both.")
    origin_columns.check_origins(place, host)


def _check_unknown_columns(source: TableSource, table: Table, notices: Notices) -> None:
    unknown = [name for name in dict.fromkeys(table.columns) if name and name not in _REQUIRED + _OPTIONAL]
    absent = [name for name in _OPTIONAL if name not in table]
    naming_a_check = _columns_naming_a_check(source, table, unknown)
    for name in unknown:
        grave = "auth" if name in naming_a_check else likely_meant(name, set(absent).intersection(_NEVER_MISSPELT))
        if (meant := grave or likely_meant(name, absent)) is None:
            continue
        complaint = f"{table.name} has the column {quote(name)}, which is not known. Did you mean {quote(meant)}?"
        if grave:
            raise InputError(f"{complaint} Rename it, or remove it.")
        notices.warn(complaint)
    if unknown:
        notices.note(f"{table.name}: these columns are not used: {some(unknown, 20)}.")


def _columns_naming_a_check(source: TableSource, table: Table, unknown: list[str]) -> set[str]:
    """In a table with no `auth`, the unknown columns that hold a value which only `auth` takes."""
    # The reader can't return a repeated column, or one named as its own line numbers are.
    readable = [name for name in unknown if name != "line" and table.columns.count(name) == 1]
    if "auth" in table or not readable:
        return set()
    rows = read_table(source, _REQUIRED, readable).rows
    return {name for name in readable if any(fold(str(cell)) in _CHECKS for cell in rows[name])}
