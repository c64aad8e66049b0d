"""What a log's URLs are called, and which items they belong to: the rule of model/naming.py, on whole columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import polars as pl

from cachewright.errors import InputError, quote
from cachewright.model.auth import Scheme
from cachewright.model.naming import LOW_LATENCY, PLAYER_REPORT, TOKEN_IN_PATH, Query, TitleKeys, kept_and_dropped
from cachewright.model.tenant import canonical_host

_AUTHORITY = r"^[A-Za-z][A-Za-z0-9+.-]*://(?:[^/?@]*@)?([^/?]*)"
_NO_HOST = ["", "-", "_"]
_HOST = r"^(?:[A-Za-z][A-Za-z0-9+.-]*://)?[^/?]*"

Own = TypeVar("Own")


def check_regex(what: str, pattern: str) -> str:
    try:
        return parse_regex(pattern)
    except ValueError as error:
        raise InputError(f"{what} = {quote(pattern)} {error}.") from None


def parse_regex(pattern: str) -> str:
    try:
        pl.Series(["x"]).str.contains(pattern)
    except pl.exceptions.PolarsError as error:
        reason = next((line for line in str(error).splitlines() if line.startswith("error:")), "error: too large")
        fix = r"For a file type write \.m3u8$, not *.m3u8" if pattern.startswith("*") else "Mend it"
        raise ValueError(f"is not a regular expression ({reason.removeprefix('error: ')}). {fix}") from None
    return pattern


@dataclass(frozen=True)
class UrlRule:
    """A URL is its host, its path less `strip`, and what `query` keeps."""

    query: Query | None
    strip: str | None
    scheme: Scheme = Scheme()  # noqa: RUF009 - A tuple. Its signature is never kept.
    by_host: Mapping[str, "UrlRule"] = field(default_factory=dict, hash=False)  # Those that have their own.
    aliases: Mapping[str, str] = field(default_factory=dict, hash=False)  # Each host by all its names.

    def __post_init__(self) -> None:
        if self.strip is not None:
            check_regex("strip", self.strip)

    def from_log(self, fields: pl.DataFrame) -> pl.DataFrame:
        """`url`, and `dropped`: the query where it was dropped by default."""
        target = fields["url"]
        host = fields["host"] if "host" in fields.columns and fields["host"].count() else None
        if not target.str.starts_with("/").all():  # As a proxy logs it.
            authority, target = _split_authority(target)
            host = authority if host is None else authority.fill_null(host)
            # Akamai logs a path without its first slash.
            target = target.zip_with(target.str.starts_with("/") | host.fill_null("").is_in(_NO_HOST), "/" + target)
        if target.str.contains("\\x", literal=True).any():  # How nginx and Apache log a byte that isn't ASCII.
            target = target.str.replace_all(r"\\x([0-9A-Fa-f]{2})", "%${1}")
        path, query = _split_query(target)
        if "query" in fields.columns:
            query = query.fill_null(fields["query"].str.strip_prefix("?").replace("-", None))
        if host is not None:
            names = host.drop_nulls().unique()
            plain = names.str.to_lowercase().str.replace(r"\.?(:[0-9]*)?$", "").replace(_NO_HOST, "")
            host = host.replace_strict(names, self._canonical(plain), default="")
        parts = pl.DataFrame({"path": path, "query": query}).with_columns(host=pl.lit("" if host is None else host))
        return _each_by_its_own(parts, self.by_host, self, UrlRule._name_logged)

    def from_trace(self, items: pl.Series) -> pl.Series:
        """A trace's items are names already, so only what the user set changes them."""
        if not (self.aliases or any(rule._shortens_names for rule in (self, *self.by_host.values()))):
            return items
        host, rest = split_host(items)
        path, query = _split_query(rest)
        names = host.unique()
        host = host.replace_strict(names, self._canonical(names), default="") if self.aliases else host
        parts = pl.DataFrame({"host": host, "path": path, "query": query})
        return _each_by_its_own(parts, self.by_host, self, UrlRule._name_again)["url"]

    def only_signatures(self) -> "UrlRule":
        """Return the rule for names that live caches have made. An early release left a signature in them."""
        by_host = {host: rule.only_signatures() for host, rule in self.by_host.items()}
        scheme = self.scheme if self.query in (None, "keep") else Scheme()
        return replace(self, query="keep", strip=None, scheme=scheme, by_host=by_host, aliases={})

    @property
    def _shortens_names(self) -> bool:
        return self.strip is not None or self.query not in (None, "keep") or bool(self.scheme.parameters)

    def _canonical(self, hosts: pl.Series) -> pl.Series:
        if not self.aliases:
            return hosts
        return pl.Series([canonical_host(name, self.aliases) or name for name in hosts], dtype=pl.String)

    def _name_logged(self, parts: pl.DataFrame) -> pl.DataFrame:
        dropped = parts["query"] if self.query is None else pl.lit(None, pl.String)
        return self._url(parts, self.query or "drop").to_frame("url").with_columns(dropped=dropped)

    def _name_again(self, parts: pl.DataFrame) -> pl.DataFrame:
        if self._shortens_names:
            return self._url(parts, self.query or "keep").to_frame("url")
        return parts.select(url=pl.concat_str("host", "path", "?" + pl.col("query"), ignore_nulls=True))

    def _url(self, parts: pl.DataFrame, keep: Query) -> pl.Series:
        if self.scheme.in_path:
            token = TOKEN_IN_PATH.format(self.scheme.in_path)
            parts = parts.with_columns(pl.col("path", "query").str.replace_all(token, ""))
        url = parts["host"] + (parts["path"] if self.strip is None else parts["path"].str.replace_all(self.strip, ""))
        if keep == "drop" and not _any_has(parts["query"], LOW_LATENCY):
            return url
        return url + ("?" + self._kept(parts["query"], keep)).replace("?", None).fill_null("")

    def _kept(self, query: pl.Series, keep: Query) -> pl.Series:
        keep, without = kept_and_dropped(keep)
        dropped = [*without, *self.scheme.parameters]
        if keep == "keep" and not dropped and not _any_has(query, PLAYER_REPORT):
            return query
        name = pl.element().str.extract("^([^=]*)")
        listed = name != PLAYER_REPORT if keep == "keep" else name.is_in([] if keep == "drop" else list(keep))
        wanted = (listed & ~name.is_in(dropped)) | name.str.starts_with(LOW_LATENCY)
        parameters = query.str.split("&").list.eval(pl.element().filter(wanted))
        # Named parameters are sorted, because their order doesn't change the file. A whole query keeps its order.
        return (parameters if keep == "keep" else parameters.list.sort()).list.join("&")


def _any_has(texts: pl.Series, word: str) -> bool:
    return texts.str.contains(word, literal=True).any()


def _each_by_its_own(
    rows: pl.DataFrame, by_host: Mapping[str, Own], usual: Own, apply: Callable[[Own, pl.DataFrame], pl.DataFrame]
) -> pl.DataFrame:
    """Apply to each row what its `host` has, or else the usual. Hosts that have the same are done together."""
    if not by_host or not len(rows):
        return apply(usual, rows)
    distinct = list(dict.fromkeys([usual, *by_host.values()]))
    number_of = {own: number for number, own in enumerate(distinct)}
    numbers = {host: number_of[own] for host, own in by_host.items()}
    rows = rows.with_row_index("row").with_columns(own=pl.col("host").replace_strict(numbers, default=0))
    done = [apply(distinct[part["own"][0]], part).with_columns(part["row"]) for part in rows.partition_by("own")]
    return pl.concat(done).sort("row").drop("row")


def split_host(urls: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The host and the rest. A name without a slash, such as a title's id, is all path."""
    host = urls.str.extract(f"({_HOST})/").fill_null("")
    return host, urls.str.strip_prefix(host.to_frame().to_series())


def host_and_path(urls: pl.Series, pattern: str) -> tuple[pl.Series, pl.Series]:
    """What a user's pattern is tried on. In `films/dune`, `films` is a host only if the pattern fits the rest."""
    host, rest = split_host(urls)
    path, whole = _split_query(rest)[0], _split_query(urls)[0]
    is_host = host.str.contains("[.:]") | path.str.contains(pattern)
    return host.zip_with(is_host, pl.Series([""])), path.zip_with(is_host, whole)


def items_by_key(urls: pl.Series, keys: TitleKeys) -> pl.Series:
    """Return the host and its key's groups, joined by slashes; or null where no key matches."""
    rows = urls.to_frame("url").with_columns(host=split_host(urls)[0] if keys.by_host else None)
    return _each_by_its_own(rows, keys.by_host, keys.usual, lambda key, part: _items(part["url"], key))["item"]


def _items(urls: pl.Series, key: str | None) -> pl.DataFrame:
    if key is None:
        return urls.clear(len(urls)).to_frame("item")
    host, path = host_and_path(urls, check_regex("key", key))
    groups = path.str.extract_groups(f"({key}\n)" if "(?x" in key else f"({key})").struct.unnest()
    parts = groups.columns[1:] or groups.columns
    name = pl.concat_str(pl.lit(host).replace("", None), *parts, separator="/", ignore_nulls=True)
    return groups.select(pl.when(pl.any_horizontal(pl.col(parts) != "")).then(name).alias("item"))


def _split_authority(target: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The host of an absolute URL, and the rest from its slash."""
    scheme, gap, host, rest = target.str.splitn("/", 4).struct.unnest()
    is_absolute = (scheme == "http:") | (scheme == "https:")
    if (is_absolute & (gap == "")).all(ignore_nulls=False) and not host.str.contains("[?@]").any():  # Twice as quick.
        return host, "/" + rest.fill_null("")
    return target.str.extract(_AUTHORITY), target.str.replace(_AUTHORITY + "/?", "/")


def _split_query(target: pl.Series) -> tuple[pl.Series, pl.Series]:
    path, query = target.str.splitn("?", 2).struct.unnest()
    return path.fill_null(""), query
