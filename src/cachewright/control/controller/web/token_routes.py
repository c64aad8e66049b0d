"""The routes for tokens, and for the record of what was done with them."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from pydantic import ConfigDict, Field

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.credentials import Role
from cachewright.control.controller.web.access import Who
from cachewright.control.protocol.fields import Message
from cachewright.errors import InputError, quote, suggest
from cachewright.formats.names import fold


class WantedToken(Message):
    model_config = ConfigDict(extra="forbid")

    role: Role
    tenant: str | None = None
    server: str | None = None
    note: str = Field(default="", max_length=200, description="Whose it is. The list of tokens shows it.")


def token_routes(controller: Controller) -> APIRouter:
    routes = APIRouter(prefix="/v1", tags=["tokens"])

    @routes.post("/tokens", status_code=201)
    def issue(wanted: WantedToken, caller: Who, response: Response) -> dict[str, Any]:
        """The token is shown only this once."""
        subject = _subject(wanted, controller)
        holder, token = controller.credentials.issue(wanted.role, subject, wanted.note, controller.clock())
        controller.audit.record(caller, "issue", **holder.described(), note=wanted.note)
        response.headers["Cache-Control"] = "no-store"
        return holder.described() | {"token": token}

    @routes.get("/tokens")
    def list_tokens() -> list[dict[str, Any]]:
        return controller.credentials.listed()

    @routes.delete("/tokens/{token_id}", status_code=204)
    def revoke(token_id: str, caller: Who) -> None:
        """A token of the state folder is replaced by a new one in its file."""
        controller.credentials.revoke(token_id)
        controller.audit.record(caller, "revoke", id=token_id)

    @routes.get("/audit")
    def read_audit(
        before: Annotated[int, Query(ge=0, le=2**62)] = 2**62,
        action: str | None = None,
        limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    ) -> list[dict[str, Any]]:
        """Who changed what, the latest first. For earlier entries, give the last one's number as `before`."""
        return controller.audit.entries(before, action, limit)

    return routes


def _subject(wanted: WantedToken, controller: Controller) -> str | None:
    tenant = wanted.tenant and fold(wanted.tenant)
    if (owner := controller.rollout.tenant_of.get(tenant or "")) not in (None, tenant):
        raise InputError(f"{quote(tenant)} is a host. Name its tenant, {quote(owner)}.")
    for role, member, name, known in (
        ("tenant", "tenant", tenant, set(controller.rollout.tenant_of.values())),
        ("agent", "server", wanted.server, controller.fleet.records.keys()),
    ):
        if (wanted.role == role) != (name is not None):
            raise InputError(f'The role {role} needs "{member}", and no other role takes it.')
        if name is not None and name not in known:
            raise InputError(f"There is no {member} {quote(name)}. {suggest(name, known)}")
    return tenant or wanted.server
