"""The scenario's keys and tables → the rule by which the live caches name URLs, in the spelling that nginx takes."""

from collections.abc import Sequence

from pydantic import ValidationError

from cachewright.errors import InputError, quote, suggest
from cachewright.model.naming import Naming, Query, Rule, kept_and_dropped
from cachewright.model.patterns import checked_for_stalls, compiled
from cachewright.scenario.catalogue import RuleRow, read_rules
from cachewright.scenario.hosts import Hosts
from cachewright.settings.model import Settings


def read_naming(settings: Settings, hosts: Hosts) -> Naming:
    rules = [] if settings.rules is None else read_rules(settings.rules, hosts)
    for rule in rules:
        _check_host(rule, hosts)
    query = settings.query or "keep"
    usual = _naming("query", query, settings.strip, settings.key, [rule for rule in rules if rule.host is None])
    by_host = {}
    for row in sorted(hosts.rows, key=lambda row: row.name):
        own_rules = [rule for rule in rules if rule.host in (None, row.name)]
        what = f"{settings.tenants}: the query of {row.name}"
        own = _naming(what, row.query or query, row.strip or settings.strip, row.key or settings.key, own_rules)
        if own != usual:
            by_host[row.name] = own
    return usual.model_copy(update={"by_host": by_host})


def _check_host(rule: RuleRow, hosts: Hosts) -> None:
    if rule.host is None:
        return
    if rule.host not in hosts.tenant_of:
        raise InputError(
            f"{rule.place}: {quote(rule.host)} is no host of `tenants`. {suggest(rule.host, hosts.tenant_of)}"
        )
    try:
        checked_for_stalls(rule.pattern)
    except ValueError as error:
        raise InputError(f"{rule.place}: pattern {quote(rule.pattern)} {error}.") from None


def _naming(what: str, query: Query, strip: str | None, key: str | None, rules: Sequence[RuleRow]) -> Naming:
    """Make one rule. A message calls its query `what`."""
    kept, without = kept_and_dropped(query)
    fields = {
        "query": kept,
        "without": without,
        "strip": strip and compiled("strip", strip).pattern,
        "key": key and compiled("key", key).pattern,
        "rules": [
            Rule(pattern=compiled(f"{rule.place}: pattern", rule.pattern).pattern, ttl=rule.ttl, pin=rule.pin)
            for rule in rules
        ],
    }
    try:
        return Naming.model_validate(fields)
    except ValidationError:
        raise InputError(
            f"{what} is {quote(' '.join(query))}, but nginx takes names of letters, digits and .-_"
        ) from None
