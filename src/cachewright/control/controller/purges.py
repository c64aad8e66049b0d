"""What an operator typed → the titles and prefixes that the caches are to remove."""

import re
from collections.abc import Mapping
from urllib.parse import quote as percent_encoded

from cachewright.control.controller.deployment import Deployment
from cachewright.control.controller.generation import Generation
from cachewright.control.nginx.naming import any_title_of, url_of
from cachewright.control.protocol import LONGEST_PREFIX, LONGEST_TITLE, LONGEST_URL, Purge, Tenant, is_plain_url
from cachewright.errors import InputError, quote

_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))


def looks_like_a_prefix(text: str) -> bool:
    return text.strip().endswith(("/", "*"))


def purge_of_prefix(text: str, deployment: Deployment) -> Purge:
    tenant, target = _split(text, deployment)
    if "*" in (target := target.rstrip("*")):
        raise InputError(f"{quote(text)} has a * before its end. Give the prefix up to there.")
    return _checked(text, Purge(prefixes=(url_of(tenant, target, deployment.naming),)))


def purge_of_item(text: str, deployment: Deployment, generation: Generation) -> Purge:
    """An item's name, or one of its URLs, which stands for its whole title. What lies under that name goes too."""
    planned = {title.name for title in generation.titles if title.item == text}
    if planned and not is_plain_url(text):
        return Purge(titles=tuple(sorted(planned)))
    if "*" in text.partition("?")[0] and not planned:
        raise InputError(f"{quote(text)} has a * before its end. Give a prefix, or one URL.")
    tenant, target = _split(text, deployment)
    url, key = url_of(tenant, target, deployment.naming), deployment.naming.key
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
        "purges": {number: purge.titles for number, purge in to_remove.items()},
        "purged_prefixes": {number: purge.prefixes for number, purge in to_remove.items()},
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


def _split(text: str, deployment: Deployment) -> tuple[Tenant, str]:
    """The tenant, and the path and query as a client would send them."""
    authority, slash, rest = re.sub(r"(?i)^https?://", "", text.strip()).partition("#")[0].partition("/")
    host, tenants = (
        re.sub(r"\.?(:[0-9]*)?$", "", authority.lower()),
        {tenant.host: tenant for tenant in deployment.tenants},
    )
    if host not in tenants or not slash:
        raise InputError(
            f"{quote(text)} is not a tenant's host followed by a path. The hosts are {', '.join(tenants)}."
        )
    target = percent_encoded(slash + rest, safe=_PRINTABLE, errors="replace")
    if len(host + target) >= LONGEST_URL:
        raise InputError(f"{quote(text)} is over {LONGEST_URL:,} characters. Purge a prefix of it.")
    return tenants[host], target
