"""What a log's URLs are called, and which items they belong to: the rule of model/naming.py, on whole columns."""

from dataclasses import dataclass

import polars as pl

from cachewright.errors import InputError, quote

_AUTHORITY = r"^[A-Za-z][A-Za-z0-9+.-]*://(?:[^/?@]*@)?([^/?]*)"
_NO_HOST = ["", "-", "_"]
_HOST = r"^(?:[A-Za-z][A-Za-z0-9+.-]*://)?[^/?]*"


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

    query: str | tuple[str, ...] | None
    strip: str | None
    without: tuple[str, ...] = ()  # Parameters that are never kept, such as those of a signature.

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
            host = host.replace_strict(names, plain, default="")
        return self._join(host, path, query, self.query or "drop", note_dropped=self.query is None)

    def from_trace(self, items: pl.Series) -> pl.Series:
        """A trace's items are names already, so only a `query` or `strip` that the user set changes them."""
        if self.strip is None and self.query in (None, "keep") and not self.without:
            return items
        host, rest = split_host(items)
        return self._join(host, *_split_query(rest), self.query or "keep", note_dropped=False)["url"]

    def _join(
        self, host: pl.Series | None, path: pl.Series, query: pl.Series, keep: str | tuple[str, ...], note_dropped: bool
    ) -> pl.DataFrame:
        url = path if self.strip is None else path.str.replace_all(self.strip, "")
        url = url if host is None else host + url
        if keep != "drop":
            url = url + ("?" + self._kept(query, keep)).replace("?", None).fill_null("")
        return pl.DataFrame({"url": url, **({"dropped": query} if note_dropped else {})})

    def _kept(self, query: pl.Series, keep: str | tuple[str, ...]) -> pl.Series:
        if keep == "keep" and not self.without:
            return query
        name = pl.element().str.extract("^([^=]*)")
        wanted = ~name.is_in(list(self.without)) & (True if keep == "keep" else name.is_in(list(keep)))
        parameters = query.str.split("&").list.eval(pl.element().filter(wanted))
        # Named parameters are sorted, because their order doesn't change the file. A whole query keeps its order.
        return (parameters if keep == "keep" else parameters.list.sort()).list.join("&")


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


def items_by_key(urls: pl.Series, key: str) -> pl.Series:
    """The host and the key's groups, joined by slashes; null where the key doesn't match."""
    host, path = host_and_path(urls, check_regex("key", key))
    groups = path.str.extract_groups(f"({key}\n)" if "(?x" in key else f"({key})").struct.unnest()
    parts = groups.columns[1:] or groups.columns
    name = pl.concat_str(pl.lit(host).replace("", None), *parts, separator="/", ignore_nulls=True)
    return groups.select(pl.when(pl.any_horizontal(pl.col(parts) != "")).then(name).alias("item")).to_series()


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
