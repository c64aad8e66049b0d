"""What an operator typed → the titles and prefixes that the caches are to remove."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from urllib.parse import quote as percent_encoded

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.plans.generation import Generation
from cachewright.control.protocol.orders import LONGEST_PREFIX, Purge
from cachewright.errors import InputError, quote, some
from cachewright.model.naming import LONGEST_TITLE, LONGEST_URL, any_title_of, is_plain_url, plain_spelling, url_of
from cachewright.model.tenant import Host

_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))


class PendingPurges(NamedTuple):
    """The fields of a cache's orders that say what it is to remove, and what it may not store meanwhile."""

    purges: dict[int, Purge]
    uncached: tuple[str, ...]
    uncached_prefixes: tuple[str, ...]


NO_PURGES = PendingPurges({}, (), ())


def purge_of(text: str, deployments: Sequence[Deployment], generation: Generation, *, is_prefix: bool) -> Purge:
    """In a trial, the servers may name a URL in two ways, and only some may know its host."""
    is_prefix = is_prefix or text.strip().endswith(("/", "*"))
    serving = [each for each in deployments if _split_url(text)[0] in each.hosts] or deployments[:1]
    purges = [_of_prefix(text, each) if is_prefix else _of_item(text, each, generation) for each in serving]
    titles = dict.fromkeys(title for purge in purges for title in purge.titles)
    prefixes = dict.fromkeys(prefix for purge in purges for prefix in purge.prefixes)
    return Purge(titles=tuple(titles), prefixes=tuple(prefixes))


def _of_prefix(text: str, deployment: Deployment) -> Purge:
    host, target = _split(text, deployment)
    if "*" in (target := target.rstrip("*")):
        raise InputError(f"{quote(text)} has a * before its end. Give the prefix up to there.")
    prefix = url_of(host, target, deployment.naming)
    # What follows a prefix may make a name of its last dots.
    stem = prefix.rstrip(".")
    plain_prefix = _plainly(stem) + prefix.removeprefix(stem)
    return _checked(text, Purge(prefixes=(prefix, plain_prefix)))


def _of_item(text: str, deployment: Deployment, generation: Generation) -> Purge:
    """An item's name, or one of its URLs, which stands for its whole title. What lies under that name goes too."""
    planned = {title.name for title in generation.titles if title.item == text}
    if planned and not is_plain_url(text):
        return Purge(titles=tuple(sorted(planned)))
    if "*" in text.partition("?")[0] and not planned:
        raise InputError(f"{quote(text)} has a * before its end. Give a prefix, or one URL.")
    host, target = _split(text, deployment)
    url = url_of(host, target, deployment.naming)
    spellings = (url, _plainly(url))
    titles = {*planned, *spellings, *(any_title_of(each, deployment.naming.key) for each in spellings)}
    prefixes = (prefix for each in spellings for prefix in _under(each))
    return _checked(text, Purge(titles=tuple(sorted(titles)), prefixes=tuple(prefixes)))


def pending_purges(unsettled: Mapping[int, Purge], confirmed: int) -> PendingPurges:
    """What is too long for nginx's configuration is cut to a prefix, which only keeps more from being stored."""
    under_way = {number: _sendable(purge) for number, purge in unsettled.items()}
    titles = {title for purge in under_way.values() for title in purge.titles}
    long_titles = {title for title in titles if len(title) > LONGEST_TITLE}
    prefixes = {prefix for purge in under_way.values() for prefix in purge.prefixes} | long_titles
    return PendingPurges(
        purges={number: purge for number, purge in under_way.items() if number > confirmed},
        uncached=tuple(sorted(titles - long_titles)),
        uncached_prefixes=tuple(sorted({prefix[:LONGEST_PREFIX] for prefix in prefixes})),
    )


def _sendable(purge: Purge) -> Purge:
    """Leave out the names for which an agent would refuse its whole orders. A stored purge may have some."""
    return Purge(titles=tuple(filter(is_plain_url, purge.titles)), prefixes=tuple(filter(is_plain_url, purge.prefixes)))


def _checked(text: str, purge: Purge) -> Purge:
    if _sendable(purge) != purge:
        raise InputError(
            f"{quote(text)} is no host and path once strip and key are applied, or is then over {LONGEST_URL:,} "
            "characters. Purge a prefix that ends in /."
        )
    return purge


def _plainly(url: str) -> str:
    """Return its plain spelling, unless the escapes in that would make it too long for the orders."""
    plain = plain_spelling(url)
    return plain if len(plain) < LONGEST_URL - 2 else url


def _under(url: str) -> tuple[str, ...]:
    return () if "?" in url else (url + "/", url + "?")


def _split_url(text: str) -> tuple[str, str]:
    authority, slash, rest = re.sub(r"(?i)^https?://", "", text.strip()).partition("#")[0].partition("/")
    return re.sub(r"\.?(:[0-9]*)?$", "", authority.lower()), slash + rest


def _split(text: str, deployment: Deployment) -> tuple[Host, str]:
    """Return the host, and the path and query as a client would send them."""
    host, rest = _split_url(text)
    if host not in deployment.hosts or not rest:
        hosts = some(deployment.hosts, 20)
        raise InputError(f"{quote(text)} is not a tenant's host followed by a path. The hosts are {hosts}.")
    target = percent_encoded(rest, safe=_PRINTABLE, errors="replace")
    if len(host + target) >= LONGEST_URL:
        raise InputError(f"{quote(text)} is over {LONGEST_URL:,} characters. Purge a prefix of it.")
    return deployment.hosts[host], target
