"""A URL as an operator typed it → its host, and what a client would ask that host for."""

import re
from collections.abc import Sequence
from urllib.parse import quote as percent_encoded

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.errors import InputError, quote
from cachewright.model.naming import LONGEST_URL, is_plain_url, url_of
from cachewright.model.tenant import Host, canonical_host

_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))


def deployments_serving(text: str, deployments: Sequence[Deployment]) -> Sequence[Deployment]:
    """Return those that know a URL's host, as only one may in a trial. If none does, the first will refuse it."""
    return [each for each in deployments if host_named_in(text, each)] or deployments[:1]


def host_named_in(text: str, deployment: Deployment) -> str | None:
    """Return a URL's host, by its own name even if the URL has an alias."""
    return canonical_host(split_url(text)[0], deployment.host_by_any_name)


def host_and_target(text: str, deployment: Deployment) -> tuple[Host, str]:
    """Return the host, and the path and query as a client would send them."""
    if (host := host_named_in(text, deployment)) is None:
        # The hosts aren't listed, since a tenant may read this.
        raise InputError(f"{quote(text)} is not a tenant's host followed by a path. Check the host against `tenants`.")
    if not (target := split_url(text)[1]):
        raise InputError(f"{quote(text)} is not a tenant's host followed by a path. Add the path.")
    if len(host + target) >= LONGEST_URL:
        raise InputError(f"{quote(text)} is over {LONGEST_URL:,} characters. Only a purge of a prefix can name it.")
    return deployment.hosts[host], target


def copy_named_by(text: str, deployment: Deployment) -> str:
    name = url_of(*host_and_target(text, deployment), deployment.naming)
    if not is_plain_url(name):
        raise InputError(f"{quote(text)} is no host and path once strip is applied. Give a file's URL.")
    return name


def without_tokens(text: str, deployment: Deployment) -> str:
    """Spell a URL for the record, with nothing in it that could sign a request."""
    try:
        return copy_named_by(text, deployment)
    except InputError:
        return re.split("[?;]", text)[0]


def split_url(text: str) -> tuple[str, str]:
    """Return the host as it is written, and the rest as a client would send it."""
    if re.search("[\ud800-\udfff]", text):
        raise InputError("The URL is not valid Unicode. Write it with percent escapes.")
    authority, slash, rest = re.sub(r"(?i)^https?://", "", text.strip()).partition("#")[0].partition("/")
    return re.sub(r"\.?(:[0-9]*)?$", "", authority.lower()), percent_encoded(slash + rest, _PRINTABLE)
