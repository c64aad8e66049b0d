"""The routes that a tenant may call for its own hosts, and an operator for any."""

from typing import Any

from fastapi import APIRouter
from pydantic import Field

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.inventory.urls import without_tokens
from cachewright.control.controller.plans.releases import Release
from cachewright.control.controller.web.access import Number, Who
from cachewright.control.protocol.fields import Message
from cachewright.errors import InputError, quote
from cachewright.formats.names import fold
from cachewright.model.tenant import host_of


class Purge(Message):
    """One of the three."""

    url: str | None = Field(None, description="One file.")
    item: str | None = Field(None, description="host/title, or a URL, which stands for its whole title.")
    prefix: str | None = Field(None, description="host/path.")


def tenant_routes(controller: Controller) -> APIRouter:
    routes = APIRouter(prefix="/v1", tags=["tenant"])

    @routes.post("/releases", status_code=201)
    def announce(release: Release, caller: Who) -> dict[str, list[str]]:
        for host in {host_of(file.url) for file in release.files}:
            controller.rollout.owner_of(host, caller.tenant)
        titles = controller.announce(release, caller.tenant)
        controller.audit.record(caller, "release", time=release.time, titles=titles)
        return {"titles": titles}

    @routes.post("/purges", status_code=202, responses={429: {"description": "The tenant has sent too many."}})
    def purge(wanted: Purge, caller: Who) -> dict[str, Any]:
        """It is accepted at once. Ask for it by its number until it is `done`."""
        given = wanted.model_dump(exclude_none=True)
        if len(given) != 1:
            raise InputError('Give one of "url", "item" and "prefix".')
        [(kind, text)] = given.items()
        number = controller.purge(text, kind, caller.tenant)
        controller.audit.record(caller, "purge", number=number, **{kind: without_tokens(text, controller.deployment)})
        return controller.purge_progress(number)

    @routes.get("/purges/{number}")
    def get_purge(number: Number, caller: Who) -> dict[str, Any]:
        """Whether every cache has done it, and how many files they removed."""
        return controller.purge_progress(number, caller.tenant)

    @routes.get("/tenants/{name}/usage")
    def get_usage(name: str, caller: Who) -> dict[str, Any]:
        """What its viewers were sent, in all, by month and by day, and the bytes that it has in the caches."""
        name = fold(name)
        if caller.tenant not in (None, name) or not controller.billing.has_billed(name):
            raise LookupError(f"There is no tenant {quote(name)}.")
        deployment = controller.deployment
        hosts = [host for host, tenant in deployment.tenant_of.items() if tenant == name]
        statuses = [record.status for record in controller.fleet.records.values()]
        parts = [part for status in statuses for part in (status.stored or {}, status.pinned)]
        stored = round(sum(part.get(host, 0) for part in parts for host in hosts))
        space = {"stored": stored, "lease": deployment.leases.get(name)}
        return {"tenant": name, "hosts": hosts, **space, **controller.billing.usage(name, controller.clock())}

    return routes
