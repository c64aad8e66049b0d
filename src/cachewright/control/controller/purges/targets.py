"""What an operator typed → the titles and prefixes that the caches are to remove."""

from collections.abc import Sequence

from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.inventory.urls import copy_named_by, deployments_serving, host_and_target
from cachewright.control.controller.plans.generation import Generation
from cachewright.control.protocol.orders import Purge
from cachewright.errors import InputError, quote
from cachewright.model.naming import LONGEST_URL, any_title_of, is_plain_url, plain_spelling, url_of
from cachewright.model.tenant import host_of


def purge_of(text: str, deployments: Sequence[Deployment], generation: Generation, kind: str) -> Purge:
    """In a trial, the servers may name a URL in two ways, and only some may know its host."""
    if kind == "url":
        return purge_of_url(text, deployments)
    is_prefix = kind == "prefix" or text.strip().endswith(("/", "*"))
    serving = deployments_serving(text, deployments)
    purges = [_of_prefix(text, each) if is_prefix else _of_item(text, each, generation) for each in serving]
    titles = dict.fromkeys(title for purge in purges for title in purge.titles)
    prefixes = dict.fromkeys(prefix for purge in purges for prefix in purge.prefixes)
    return Purge(titles=tuple(titles), prefixes=tuple(prefixes))


def purge_of_url(text: str, deployments: Sequence[Deployment]) -> Purge:
    """Name one file, with its slices and variants, and not the rest of its title."""
    if text.strip().endswith("*"):
        raise InputError(f"{quote(text)} ends in a *. Purge it as a prefix, or write that as %2A.")
    names = [copy_named_by(text, each) for each in deployments_serving(text, deployments)]
    return Purge(titles=tuple(dict.fromkeys(spelled for name in names for spelled in (name, _plainly(name)))))


def hosts_named(purge: Purge) -> list[str]:
    return sorted({host_of(name) for name in (*purge.titles, *purge.all_prefixes)})


def sendable(purge: Purge) -> Purge:
    """Leave out the names for which an agent would refuse its whole orders. A stored purge may have some."""
    return Purge(
        titles=tuple(filter(is_plain_url, purge.titles)),
        prefixes=tuple(filter(is_plain_url, purge.prefixes)),
        patterns=purge.patterns,
    )


def _of_prefix(text: str, deployment: Deployment) -> Purge:
    host, target = host_and_target(text, deployment)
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
    host, target = host_and_target(text, deployment)
    url = url_of(host, target, deployment.naming)
    spellings = (url, _plainly(url))
    titles = {*planned, *spellings, *(any_title_of(each, deployment.naming.keys) for each in spellings)}
    prefixes = (prefix for each in spellings for prefix in _under(each))
    return _checked(text, Purge(titles=tuple(sorted(titles)), prefixes=tuple(prefixes)))


def _checked(text: str, purge: Purge) -> Purge:
    if sendable(purge) != purge:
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
