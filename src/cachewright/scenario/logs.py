"""The log keys of a scenario → a reader of its logs."""

from cachewright.errors import InputError, quote
from cachewright.formats.logs.addresses import PrefixTable, parse_prefix
from cachewright.formats.logs.fields import check_field_names
from cachewright.formats.logs.records import LogReader
from cachewright.formats.logs.sites import SiteRule
from cachewright.formats.logs.urls import UrlRule
from cachewright.settings.keys.logs import LogKeys


def log_reader(keys: LogKeys, sites: SiteRule) -> LogReader:
    check_field_names(keys.log_fields)
    prefixes = []
    for text in keys.exclude_clients:
        try:
            prefixes.append(parse_prefix(text))
        except ValueError as error:
            raise InputError(f"exclude_clients: {quote(text)} {error}.") from None
    excluded = PrefixTable(prefixes, [0] * len(prefixes)) if prefixes else None
    rule = UrlRule(keys.query, keys.strip, keys.signature)
    return LogReader(keys.log_format, keys.log_fields, rule, sites, excluded, keys.time_unit)


def reported_reader(keys: LogKeys, sites: SiteRule) -> LogReader:
    """Return the reader of a trace that real caches report. They have named its URLs already."""
    return LogReader(None, {}, UrlRule("keep", None, keys.signature), sites, None)
