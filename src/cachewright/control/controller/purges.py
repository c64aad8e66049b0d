"""What an operator typed → the titles and prefixes that the caches are to remove."""

import re
from collections.abc import Mapping
from urllib.parse import quote as percent_encoded

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.plans.generation import Generation
from cachewright.control.protocol.orders import LONGEST_PREFIX, Purge
from cachewright.errors import InputError, quote
from cachewright.model.naming import LONGEST_TITLE, LONGEST_URL, any_title_of, is_plain_url, url_of
from cachewright.model.tenant import Host

_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))


def looks_like_a_prefix(text: str) -> bool:
    return text.strip().endswith(("/", "*"))


def purge_of_prefix(text: str, deployment: Deployment) -> Purge:
    host, target = _split(text, deployment)
    if "*" in (target := target.rstrip("*")):
        raise InputError(f"{quote(text)} has a * before its end. Give the prefix up to there.")
    return _checked(text, Purge(prefixes=(url_of(host, target, deployment.naming),)))


def purge_of_item(text: str, deployment: Deployment, generation: Generation) -> Purge:
    """An item's name, or one of its URLs, which stands for its whole title. What lies under that name goes too."""
    planned = {title.name for title in generation.titles if title.item == text}
    if planned and not is_plain_url(text):
        return Purge(titles=tuple(sorted(planned)))
    if "*" in text.partition("?")[0] and not planned:
        raise InputError(f"{quote(text)} has a * before its end. Give a prefix, or one URL.")
    host, target = _split(text, deployment)
    url, key = url_of(host, target, deployment.naming), deployment.naming.key
    titles = {*planned, url, any_title_of(url, key)}
    return _checked(text, Purge(titles=tuple(sorted(titles)), prefixes=_under(url)))


def purge_orders(unconfirmed: Mapping[int, Purge], unsettled: Mapping[int, Purge]) -> dict[str, object]:
    """Return the fields of a cache's orders that say what it is to remove, and what it may not store meanwhile.

    What is too long for nginx's configuration is cut to a prefix, which only keeps more from being stored.
    """
    to_remove = {number: _sendable(purge) for number, purge in unconfirmed.items()}
    under_way = [_sendable(purge) for purge in unsettled.values()]
    titles = {title for purge in under_way for title in purge.titles}
    long_titles = {title for title in titles if len(title) > LONGEST_TITLE}
    prefixes = {prefix for purge in under_way for prefix in purge.prefixes} | long_titles
    return {
        "purges": to_remove,
        "uncached": tuple(sorted(titles - long_titles)),
        "uncached_prefixes": tuple(sorted({prefix[:LONGEST_PREFIX] for prefix in prefixes})),
    }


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


def _under(url: str) -> tuple[str, ...]:
    return () if "?" in url else (url + "/", url + "?")


def _split(text: str, deployment: Deployment) -> tuple[Host, str]:
    """Return the host, and the path and query as a client would send them."""
    authority, slash, rest = re.sub(r"(?i)^https?://", "", text.strip()).partition("#")[0].partition("/")
    host = re.sub(r"\.?(:[0-9]*)?$", "", authority.lower())
    if host not in deployment.hosts or not slash:
        raise InputError(
            f"{quote(text)} is not a tenant's host followed by a path. The hosts are {', '.join(deployment.hosts)}."
        )
    target = percent_encoded(slash + rest, safe=_PRINTABLE, errors="replace")
    if len(host + target) >= LONGEST_URL:
        raise InputError(f"{quote(text)} is over {LONGEST_URL:,} characters. Purge a prefix of it.")
    return deployment.hosts[host], target
