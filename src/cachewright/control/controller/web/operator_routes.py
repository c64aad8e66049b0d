"""The routes that the operator calls."""

import asyncio
import time
from typing import Annotated, Any

from fastapi import APIRouter, Path, Response
from fastapi.responses import HTMLResponse
from pydantic import ConfigDict, Field

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.lookups import Lookup
from cachewright.control.controller.plans.releases import Release
from cachewright.control.controller.reloading import Reloader
from cachewright.control.controller.web.metrics import metrics
from cachewright.control.controller.web.status import status_of
from cachewright.control.controller.web.status_page import status_page
from cachewright.control.protocol.fields import Message
from cachewright.errors import InputError

Number = Annotated[int, Path(ge=0, lt=2**62)]
LOOKUP_SECONDS = 3.0
_LOOK_SECONDS = 0.02


class Purge(Message):
    """One of the two."""

    item: str | None = Field(None, description="host/title, or a URL.")
    prefix: str | None = Field(None, description="host/path.")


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
    def replan(wanted: Replan | None = None) -> dict[str, Any]:
        """Plan now. Unless `apply` is true, the generation is only a preview."""
        before = controller.generation
        return controller.preview(controller.replan(apply=bool(wanted and wanted.apply), reason="operator"), before)

    @routes.get("/v1/generations/{number}")
    def preview(number: Number) -> dict[str, Any]:
        """What this generation changes, against the current one."""
        return controller.preview(number)

    @routes.post("/v1/generations/{number}/apply")
    def apply(number: Number) -> dict[str, int]:
        return {"generation": controller.apply(number)}

    @routes.post("/v1/rollback")
    def roll_back() -> dict[str, int]:
        """Return to the generation that the current one followed."""
        return {"generation": controller.roll_back()}

    @routes.put("/v1/drained/{cache:path}", status_code=204)
    def drain(cache: str) -> None:
        """Take a cache out of the routes now, and out of the plans from the next one on."""
        controller.drain(cache, drained=True)

    @routes.delete("/v1/drained/{cache:path}", status_code=204)
    def undrain(cache: str) -> None:
        controller.drain(cache, drained=False)

    @routes.post("/v1/releases", status_code=201)
    def announce(release: Release) -> dict[str, list[str]]:
        return {"titles": controller.announce(release)}

    @routes.post("/v1/purges", status_code=202, responses={429: {"description": "The tenant has sent too many."}})
    def purge(wanted: Purge) -> dict[str, Any]:
        """It is accepted at once. Ask for it by its number until it is `done`."""
        if (wanted.item is None) == (wanted.prefix is None):
            raise InputError('Give one of "item" and "prefix".')
        number = controller.purge(wanted.item or wanted.prefix or "", is_prefix=wanted.item is None)
        return controller.purge_progress(number)

    @routes.get("/v1/purges/{number}")
    def get_purge(number: Number) -> dict[str, Any]:
        """Whether every cache has done it, and how many files they removed."""
        return controller.purge_progress(number)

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
    def reload(wanted: Reload | None = None) -> dict[str, Any]:
        """Read the scenario and its tables again. Unless `apply` is true, it only says what would change."""
        wanted = wanted or Reload()
        return reloader.reload(apply=wanted.apply, first=wanted.first)

    @routes.post("/rollback")
    def undo_reload() -> dict[str, Any]:
        """End the trial, or with none, return to the version before the applied one."""
        return reloader.roll_back()

    return routes
