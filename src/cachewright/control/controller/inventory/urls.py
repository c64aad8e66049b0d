"""A URL as an operator typed it → its host, and what a client would ask that host for."""

import re
from collections.abc import Sequence
from urllib.parse import quote as percent_encoded

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.errors import InputError, quote, some
from cachewright.model.naming import LONGEST_URL
from cachewright.model.tenant import Host

_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))


def deployments_serving(text: str, deployments: Sequence[Deployment]) -> Sequence[Deployment]:
    """Return those that know a URL's host, as only one may in a trial. If none does, the first will refuse it."""
    return [each for each in deployments if _split(text)[0] in each.hosts] or deployments[:1]


def host_and_target(text: str, deployment: Deployment) -> tuple[Host, str]:
    """Return the host, and the path and query as a client would send them."""
    host, rest = _split(text)
    if host not in deployment.hosts or not rest:
        hosts = some(deployment.hosts, 20)
        raise InputError(f"{quote(text)} is not a tenant's host followed by a path. The hosts are {hosts}.")
    target = percent_encoded(rest, safe=_PRINTABLE, errors="replace")
    if len(host + target) >= LONGEST_URL:
        raise InputError(f"{quote(text)} is over {LONGEST_URL:,} characters. Only a purge of a prefix can name it.")
    return deployment.hosts[host], target


def _split(text: str) -> tuple[str, str]:
    authority, slash, rest = re.sub(r"(?i)^https?://", "", text.strip()).partition("#")[0].partition("/")
    return re.sub(r"\.?(:[0-9]*)?$", "", authority.lower()), slash + rest
