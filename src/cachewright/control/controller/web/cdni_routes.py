"""The CDNI routes: triggers (RFC 8007), and the footprint (RFC 8008)."""

import hashlib
import json
import re
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response

from cachewright.control.controller.cdni.advertisement import advertisement
from cachewright.control.controller.cdni.commands import read_command
from cachewright.control.controller.cdni.starting import start_trigger
from cachewright.control.controller.cdni.triggers import KEPT_SECONDS
from cachewright.control.controller.controller import Controller
from cachewright.control.controller.credentials import Caller
from cachewright.control.controller.inventory.urls import without_tokens
from cachewright.control.controller.web.access import Who

_STATUS = "application/cdni; ptype=ci-trigger-status"
_COLLECTION = "application/cdni; ptype=ci-trigger-collection"
_VIEWS = {"pending": (), "active": ("active",), "complete": ("complete",), "failed": ("failed", "canceled")}


async def _body(request: Request) -> bytes:
    return await request.body()


def cdni_routes(controller: Controller) -> APIRouter:
    routes = APIRouter(prefix="/cdni", tags=["cdni"])
    triggers = controller.triggers

    def cancel(urls: tuple[str, ...], caller: Caller) -> Response:
        ids = [triggers.find(url.rpartition("/")[2], caller.tenant).id for url in urls]
        have_stopped = [triggers.cancel(each) for each in ids]
        controller.alert()
        controller.audit.record(caller, "cancel", triggers=ids)
        return Response(status_code=200 if all(have_stopped) else 202)

    @routes.post("/triggers", status_code=201)
    def command(body: Annotated[bytes, Depends(_body)], caller: Who, request: Request) -> Response:
        """Start a trigger, whose status is then at the `Location`, or cancel some."""
        wanted = read_command(body, controller.deployment.settings.cdn_id or "")
        if (spec := wanted.trigger) is None:
            return cancel(wanted.cancel or (), caller)
        trigger = start_trigger(controller, spec, caller.tenant)
        urls = [without_tokens(url, controller.deployment) for url in spec.urls]
        patterns = [re.split(r"\$\?|[;&]|\?\w+=", match.pattern)[0] for match in spec.patterns]  # Less any token.
        controller.audit.record(caller, "trigger", id=trigger.id, type=spec.type, urls=urls, patterns=patterns)
        return Response(json.dumps(trigger.resource()), 201, {"Location": _url(request, trigger.id)}, _STATUS)

    @routes.get("/triggers")
    def get_collection(caller: Who, request: Request) -> Response:
        views = {f"coll-{view}": _url(request, view) for view in _VIEWS}
        listed = [_url(request, each) for each in triggers.statuses(caller.tenant)]
        about = {"staleresourcetime": KEPT_SECONDS, "cdn-id": controller.deployment.settings.cdn_id}
        return _tagged(request, {"triggers": listed, **about, **views}, _COLLECTION)

    @routes.get("/triggers/{name}")
    def get_trigger(name: str, caller: Who, request: Request) -> Response:
        """A trigger's status, or the collection of those that are `pending`, `active`, `complete` or `failed`."""
        if name not in _VIEWS:
            return _tagged(request, triggers.find(name, caller.tenant).resource(), _STATUS)
        statuses = triggers.statuses(caller.tenant)
        listed = [_url(request, each) for each, status in statuses.items() if status in _VIEWS[name]]
        return _tagged(request, {"triggers": listed, "staleresourcetime": KEPT_SECONDS}, _COLLECTION)

    @routes.delete("/triggers/{name}", status_code=204)
    def delete_trigger(name: str, caller: Who) -> None:
        triggers.delete(triggers.find(name, caller.tenant).id)
        controller.alert()
        controller.audit.record(caller, "cancel", triggers=[name])

    @routes.get("/fci")
    def advertise(caller: Who, request: Request) -> Response:
        """The viewers that the caches serve, and where to send them."""
        statuses = [record.status for record in controller.fleet.records.values()]
        told = advertisement(controller.deployment, caller.tenant, statuses)
        return _tagged(request, told, "application/json")

    return routes


def _url(request: Request, name: str) -> str:
    return f"{request.base_url}cdni/triggers/{name}"


def _tagged(request: Request, content: dict[str, Any], media_type: str) -> Response:
    body = json.dumps(content).encode()
    headers = {"ETag": f'"{hashlib.sha256(body).hexdigest()[:32]}"', "Cache-Control": "private, no-cache"}
    if headers["ETag"] in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(body, 200, headers, media_type)
