"""The routes that the operator calls."""

import asyncio
import time
from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse
from pydantic import ConfigDict, Field

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.lookups import Lookup
from cachewright.control.controller.reloading import Reloader
from cachewright.control.controller.web.access import Number, Who
from cachewright.control.controller.web.metrics import metrics
from cachewright.control.controller.web.status import status_of
from cachewright.control.controller.web.status_page import status_page
from cachewright.control.protocol.fields import Message

LOOKUP_SECONDS = 3.0
_LOOK_SECONDS = 0.02


class Replan(Message):
    apply: bool = False


class Reload(Message):
    model_config = ConfigDict(extra="forbid")  # With `first` misspelt, a trial would go to every server.

    apply: bool = False
    first: list[str] | None = Field(default=None, description="The servers that are to take the change, as a trial.")


def operator_routes(controller: Controller) -> APIRouter:
    routes = APIRouter(tags=["operator"])

    @routes.get("/", response_class=HTMLResponse)
    def show_status() -> str:
        return status_page(controller)

    @routes.get("/metrics")
    def get_metrics() -> Response:
        return Response(metrics(controller), media_type="text/plain; version=0.0.4")

    @routes.get("/v1/status")
    def get_status() -> dict[str, Any]:
        return status_of(controller)

    @routes.get("/v1/generations")
    def list_generations() -> list[dict[str, Any]]:
        return controller.store.generations()

    @routes.post("/v1/generations", status_code=201)
    def replan(caller: Who, wanted: Replan | None = None) -> dict[str, Any]:
        """Plan now. Unless `apply` is true, the generation is only a preview."""
        before = controller.generation
        is_applied = bool(wanted and wanted.apply)
        number = controller.replan(apply=is_applied, reason="operator")
        controller.audit.record(caller, "plan", generation=number, applied=is_applied)
        return controller.preview(number, before)

    @routes.get("/v1/generations/{number}")
    def preview(number: Number) -> dict[str, Any]:
        """What this generation changes, against the current one."""
        return controller.preview(number)

    @routes.post("/v1/generations/{number}/apply")
    def apply(number: Number, caller: Who) -> dict[str, int]:
        applied = controller.apply(number)
        controller.audit.record(caller, "apply", generation=applied)
        return {"generation": applied}

    @routes.post("/v1/rollback")
    def roll_back(caller: Who) -> dict[str, int]:
        """Return to the generation that the current one followed."""
        applied = controller.roll_back()
        controller.audit.record(caller, "rollback", generation=applied)
        return {"generation": applied}

    @routes.put("/v1/drained/{cache:path}", status_code=204)
    def drain(cache: str, caller: Who) -> None:
        """Take a cache out of the routes now, and out of the plans from the next one on."""
        controller.drain(cache, drained=True)
        controller.audit.record(caller, "drain", cache=cache)

    @routes.delete("/v1/drained/{cache:path}", status_code=204)
    def undrain(cache: str, caller: Who) -> None:
        controller.drain(cache, drained=False)
        controller.audit.record(caller, "undrain", cache=cache)

    @routes.get("/v1/lookup")
    async def look_up(url: str) -> dict[str, Any]:
        """The name of a URL's copy, the servers that hold it, and why it lately wasn't stored."""
        lookup = Lookup(url, controller.rollout, controller.fleet.takes_questions())
        deadline = time.monotonic() + LOOKUP_SECONDS
        with controller.lookups.asking(lookup):
            controller.alert()
            while not lookup.is_complete and time.monotonic() < deadline:
                await asyncio.sleep(_LOOK_SECONDS)  # On a thread, many lookups would leave none for the answers.
        return lookup.result()

    return routes


def reload_routes(reloader: Reloader) -> APIRouter:
    routes = APIRouter(prefix="/v1/reload", tags=["operator"])

    @routes.post("")
    def reload(caller: Who, wanted: Reload | None = None) -> dict[str, Any]:
        """Read the scenario and its tables again. Unless `apply` is true, it only says what would change."""
        wanted = wanted or Reload()
        return reloader.reload(apply=wanted.apply, first=wanted.first, caller=caller)

    @routes.post("/rollback")
    def undo_reload(caller: Who) -> dict[str, Any]:
        """End the trial, or with none, return to the version before the applied one."""
        return reloader.roll_back(caller)

    return routes
