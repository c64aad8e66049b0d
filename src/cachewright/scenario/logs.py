"""The log keys of a scenario → a reader of its logs."""

from cachewright.errors import InputError, quote
from cachewright.formats.logs.addresses import PrefixTable, parse_prefix
from cachewright.formats.logs.fields import check_field_names
from cachewright.formats.logs.records import LogReader
from cachewright.formats.logs.sites import SiteRule
from cachewright.scenario.hosts import Hosts
from cachewright.settings.model import Settings


def log_reader(keys: Settings, sites: SiteRule) -> LogReader:
    check_field_names(keys.log_fields)
    prefixes = []
    for text in keys.exclude_clients:
        try:
            prefixes.append(parse_prefix(text))
        except ValueError as error:
            raise InputError(f"exclude_clients: {quote(text)} {error}.") from None
    excluded = PrefixTable(prefixes, [0] * len(prefixes)) if prefixes else None
    rule = Hosts(keys).url_rule()
    return LogReader(keys.log_format, keys.log_fields, rule, sites, excluded, keys.time_unit)


def reported_reader(keys: Settings, sites: SiteRule) -> LogReader:
    """Return the reader of a trace that real caches report. They have named its URLs already."""
    return LogReader(None, {}, Hosts(keys).url_rule().only_signatures(), sites, None)
