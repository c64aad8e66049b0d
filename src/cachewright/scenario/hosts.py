"""The columns of `tenants` that name things. They hold in every command, and the rest only in the live system."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from cachewright.errors import InputError, quote
from cachewright.formats.logs.urls import UrlRule
from cachewright.formats.names import fold
from cachewright.formats.tables import Table, read_table
from cachewright.model.auth import SCHEMES, scheme_named
from cachewright.model.naming import Query, TitleKeys
from cachewright.model.patterns import checked_for_stalls
from cachewright.model.tenant import ALIAS, canonical_host
from cachewright.settings.kinds import parse_query
from cachewright.settings.model import Settings

NAMING_COLUMNS = ("tenant", "aliases", "query", "strip", "key", "auth")
_LONGEST_NAME = 253


@dataclass(frozen=True)
class HostRow:
    row: int  # In its table.
    name: str
    tenant: str
    aliases: tuple[str, ...]
    auth: str | None
    query: Query | None  # None leaves these three to the scenario's keys.
    strip: str | None
    key: str | None


class Hosts:
    """The hosts that `tenants` lists, and the scenario's keys for all others."""

    def __init__(self, settings: Settings, table: Table | None = None) -> None:
        """`table` is that of `tenants`, if it has been read."""
        if table is None and settings.tenants is not None:
            table = read_table(settings.tenants, ["host"], NAMING_COLUMNS)
        self._settings = settings
        self.rows = [] if table is None else _rows(table, settings.auth)
        self.tenant_of = {row.name: row.tenant for row in self.rows}
        self.by_any_name = {name: row.name for row in self.rows for name in (row.name, *row.aliases)}
        if table is not None:
            _check_claims(table, self.rows)

    @property
    def keys(self) -> TitleKeys:
        return TitleKeys(self._settings.key, {row.name: row.key for row in self.rows if row.key})

    def url_rule(self) -> UrlRule:
        settings = self._settings
        usual = UrlRule(settings.query, settings.strip, scheme_named(settings.auth))
        own = {
            row.name: UrlRule(row.query or usual.query, row.strip or usual.strip, scheme_named(row.auth))
            for row in self.rows
        }
        by_host = {host: rule for host, rule in own.items() if rule != usual}
        aliases = self.by_any_name if any(row.aliases for row in self.rows) else {}
        return UrlRule(usual.query, usual.strip, usual.scheme, by_host, aliases)

    def lease_names(self) -> dict[str, str]:
        """Return the tenant that each host's name may stand for in `leases`: one that has no other host."""
        alone = pl.Series(list(self.tenant_of.values()), dtype=pl.String).is_unique()
        return {
            host: tenant for (host, tenant), is_alone in zip(self.tenant_of.items(), alone, strict=True) if is_alone
        }


def plain_host(text: str) -> str:
    return text.strip().lower().removesuffix(".")


def words_in(cell: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"[^\s,;]+", cell)))


def one_of(text: str, words: Sequence[str]) -> str:
    if (word := text.strip().lower()) not in words:
        raise ValueError(f"is not one of {', '.join(words)}")
    return word


def _rows(table: Table, default_auth: str | None) -> list[HostRow]:
    if not len(table):
        raise InputError(f"{table.name} lists no tenant. Add a row of host,origin.")
    hosts = table.text("host").str.to_lowercase().str.strip_chars_end(".")
    keep = table.require_distinct("host", hosts, table.rows.drop("line", "host").with_columns(host=hosts))
    tenants = [tenant or host for tenant, host in zip(table.parsed("tenant", _tenant, blank=True), hosts, strict=True)]
    aliases = table.parsed("aliases", _aliases, blank=True)
    auth = table.parsed("auth", lambda text: one_of(text, list(SCHEMES)), blank=True)
    query = table.parsed("query", _query, blank=True)
    strip = table.parsed("strip", checked_for_stalls, blank=True)
    key = table.parsed("key", checked_for_stalls, blank=True)
    return [
        HostRow(
            row=row,
            name=hosts[row],
            tenant=tenants[row],
            aliases=tuple(alias for alias in aliases[row] or () if alias != hosts[row]),
            auth=auth[row] or default_auth,
            query=query[row],
            strip=strip[row],
            key=key[row],
        )
        for row in keep.arg_true()
    ]


def _check_claims(table: Table, rows: Sequence[HostRow]) -> None:
    """Refuse a name that two rows have, or that lies under another tenant's wildcard."""
    claims: dict[str, HostRow] = {row.name: row for row in rows}
    for row in rows:
        for alias in row.aliases:
            if (other := claims.setdefault(alias, row)) is not row:
                raise InputError(f"{table.place(row.row)}: {quote(alias)} is a name of {other.name} too. Remove one.")
    wildcards = {name: name for name in claims if name.startswith("*.")}
    for name, row in claims.items() if wildcards else ():
        wildcard = canonical_host(name.removeprefix("*."), wildcards)
        if wildcard and claims[wildcard].tenant != row.tenant:
            raise InputError(
                f"{table.place(row.row)}: {quote(name)} lies under {quote(wildcard)}, which is another tenant's, "
                f"{claims[wildcard].tenant}. Remove one."
            )


def _tenant(text: str) -> str:
    name = fold(text).rstrip(".")  # Its tokens and its bill go by this, so no other spelling may take its place.
    if len(name) > _LONGEST_NAME or not name.isprintable() or "/" in name or name.startswith(("(", ".")):
        raise ValueError("is too long, has a slash, or begins with a dot or a bracket. Write a name such as films")
    return name


def _query(text: str) -> Query:
    if "*" in text:
        raise ValueError("has a wildcard, which would match nothing. List each parameter")
    return parse_query(text)


def _aliases(text: str) -> tuple[str, ...]:
    aliases = tuple(dict.fromkeys(map(plain_host, words_in(text))))
    if not all(re.fullmatch(ALIAS, alias) and len(alias) <= _LONGEST_NAME for alias in aliases):
        raise ValueError("is not a list of hosts. Write ones such as www.films.example or *.films.example")
    return aliases
