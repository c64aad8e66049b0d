"""A trigger's specification → the purges that it issues, or the files that the caches are to fetch."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cachewright.control.controller.cdni.commands import MalformedError, TriggerSpecification
from cachewright.control.controller.cdni.patterns import purge_matching, without_scheme
from cachewright.control.controller.cdni.triggers import Trigger
from cachewright.control.controller.controller import Controller
from cachewright.control.controller.inventory.urls import copy_named_by, deployments_serving
from cachewright.control.controller.purges.targets import hosts_named, purge_of_url
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.orders import Purge
from cachewright.errors import InputError, some

_NAMES_IN_A_PURGE = 20  # The limits on a server's backlog count purges, so none may be much larger than another.
_TYPES = ("preposition", "invalidate", "purge")


def start_trigger(controller: Controller, spec: TriggerSpecification, tenant: str | None) -> Trigger:
    """`tenant` is the caller's, unless that is an operator."""
    patterns = [without_scheme(match.pattern) for match in spec.patterns if not _has_wild_host(match.pattern)]
    owners = {controller.rollout.owner_of(text, tenant) for text in (*spec.urls, *patterns)} - {None}
    if len(owners) > 1:
        raise MalformedError("The trigger names the hosts of several tenants. Send one for each.")
    trigger = Trigger(tenant=tenant or next(iter(owners), None), specification=spec.as_sent())
    controller.triggers.require_room(trigger.tenant)
    if spec.type not in _TYPES:
        trigger.errors.append(_error("eunsupported", f"The type is none of {', '.join(_TYPES)}.", spec.targets()))
    else:
        trigger.errors += _unsupported_targets(spec)
        (_preposition if spec.type == "preposition" else _purge)(controller, spec, trigger)
    added = controller.triggers.add(trigger)
    controller.alert()
    return added


def _has_wild_host(text: str) -> bool:
    return not set("*?").isdisjoint(without_scheme(text).partition("/")[0])


def _error(code: str, description: str, targets: dict[str, Any]) -> dict[str, Any]:
    return {"error": code, "description": description, **targets}


def _unsupported_targets(spec: TriggerSpecification) -> Iterator[dict[str, Any]]:
    """The caches hold no CDNI metadata, so there is none to purge, and none can be prepositioned."""
    if spec.collections:
        yield _error(
            "ereject", "Collections aren't known here. Give URLs or patterns.", {"content.ccid": spec.collections}
        )
    if spec.metadata_urls and spec.type == "preposition":
        yield _error("emeta", "CDNI metadata isn't used here.", {"metadata.urls": spec.metadata_urls})
    if spec.model_extra:
        yield _error("eunsupported", f"These members aren't known: {some(spec.model_extra)}.", {})


@contextmanager
def _rejecting(trigger: Trigger, kind: str, target: object) -> Iterator[None]:
    """Make a target's refusal an error of the trigger, whose other targets go on."""
    try:
        yield
    except InputError as error:
        trigger.errors.append(_error("ereject", str(error), {kind: [target]}))


def _purge(controller: Controller, spec: TriggerSpecification, trigger: Trigger) -> None:
    """An invalidation erases too: then no copy can stand in while the origin is down."""
    deployments = controller.rollout.deployments
    titles_by_host = defaultdict[str, list[str]](list)
    for url in spec.urls:
        with _rejecting(trigger, "content.urls", url):
            purge = purge_of_url(url, deployments)
            titles_by_host[hosts_named(purge)[0]] += purge.titles
    purges = [
        Purge(titles=tuple(titles[start : start + _NAMES_IN_A_PURGE]))
        for titles in titles_by_host.values()
        for start in range(0, len(titles), _NAMES_IN_A_PURGE)
    ]
    for match, sent in zip(spec.patterns, spec.as_sent().get("content.patterns", ()), strict=True):
        with _rejecting(trigger, "content.patterns", sent):
            if _has_wild_host(match.pattern):
                raise InputError("A pattern must name its host in full, and then a path.")
            serving = deployments_serving(without_scheme(match.pattern), deployments)
            purges += dict.fromkeys(purge_matching(match, each) for each in serving)
    if purges:
        trigger.purges = controller.issue(purges, trigger.tenant)


def _preposition(controller: Controller, spec: TriggerSpecification, trigger: Trigger) -> None:
    for url in spec.urls:
        with _rejecting(trigger, "content.urls", url):
            name = copy_named_by(url, deployments_serving(url, controller.rollout.deployments)[0])
            trigger.files.setdefault(name, []).append(url)
    statuses = {name: record.status for name, record in controller.fleet.records.items()}
    too_old = [name for name, status in statuses.items() if status.serving and status.protocol < PROTOCOL]
    if too_old and trigger.files:
        why = f"The caches {some(too_old)} are too old to preposition."
        trigger.errors.append(_error("ecdn", why, {"content.urls": spec.urls}))
    trigger.waiting_for = [name for name in statuses if trigger.files and name not in too_old]
    trigger.needs_every_cache = not controller.generation.cooperative
