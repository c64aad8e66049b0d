"""The controller's HTTP API, version 1."""

import base64
import binascii
import hmac
from collections.abc import Awaitable, Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Header, Path, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from pydantic import Field

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.plans.releases import Release
from cachewright.control.controller.web.metrics import metrics
from cachewright.control.controller.web.status import status_of
from cachewright.control.controller.web.status_page import status_page
from cachewright.control.protocol.fields import PROTOCOL, Message
from cachewright.control.protocol.numbered import numbered
from cachewright.control.protocol.orders import CHANGES, OrderChanges, Orders
from cachewright.control.protocol.reports import Report, Status
from cachewright.errors import CachewrightError, InputError
from cachewright.version import VERSION

AGENT_BODY, OPERATOR_BODY = 64 << 20, 16 << 20
_CHANGED = 226  # IM Used.
Number = Annotated[int, Path(ge=0, lt=2**62)]


class Purge(Message):
    """One of the two."""

    item: str | None = Field(None, description="host/title, or a URL.")
    prefix: str | None = Field(None, description="host/path.")


class Replan(Message):
    apply: bool = False


class _ReportRequest(Request):
    async def json(self) -> Any:
        try:
            return Report.model_validate_json(await self.body())
        except ValueError:
            return await super().json()  # For the error that FastAPI explains.


class _ReportRoute(APIRoute):
    """Parses and checks a report in one pass, which takes a third of the time."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_quickly(request: Request) -> Response:
            return await handle(_ReportRequest(request.scope, request.receive))

        return handle_quickly


def build_app(controller: Controller) -> FastAPI:
    app = FastAPI(
        title="cachewright controller", version=VERSION, openapi_url="/v1/openapi.json", docs_url=None, redoc_url=None
    )

    @app.middleware("http")
    async def admit(request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        """Before a body is read, and for every path, so that no route can be left open by mistake."""
        path = request.scope["path"]
        if path == "/health":
            return await proceed(request)
        token = _token(request)
        cache = next(
            (name for name, own in controller.tokens.items() if hmac.compare_digest(token, own.encode())), None
        )
        if cache is None and not hmac.compare_digest(token, controller.operator_token.encode()):
            return _refusal(401, "This needs a token.", {"WWW-Authenticate": 'Basic realm="cachewright"'})
        if (cache is not None) != path.startswith("/v1/agent/"):
            return _refusal(403, "An agent's token is for /v1/agent only, and the operator's for the rest.")
        limit = OPERATOR_BODY if cache is None else AGENT_BODY
        if "transfer-encoding" in request.headers:
            return _refusal(411, "Send the body with its Content-Length.")
        if int(request.headers.get("content-length", 0)) > limit:
            return _refusal(413, f"The body is over the limit of {limit >> 20} MiB.")
        request.state.cache = cache
        return await proceed(request)

    for kind, code in ((InputError, 422), (LookupError, 404), (CachewrightError, 503)):
        app.add_exception_handler(kind, lambda _, error, code=code: _refusal(code, str(error)))
    app.add_exception_handler(RequestValidationError, _explain)

    @app.get("/health")
    def health() -> dict[str, str]:
        return {"status": "ok"}

    for router in (_agents(controller), _operators(controller)):
        app.include_router(router, dependencies=[Depends(HTTPBearer(auto_error=False))])
    return app


def _agents(controller: Controller) -> APIRouter:
    """The token says which cache is meant, so an agent can act for no other."""
    routes = APIRouter(prefix="/v1/agent", tags=["agent"])

    def report_demand(report: Report, request: Request, cachewright_protocol: Annotated[int, Header()] = 1) -> None:
        controller.take_report(request.state.cache, report, cachewright_protocol)

    routes.add_api_route(
        "/reports", report_demand, methods=["POST"], status_code=204, route_class_override=_ReportRoute
    )

    @routes.put("/status", status_code=204)
    def report_status(status: Status, request: Request) -> None:
        controller.take_status(request.state.cache, status)

    @routes.get("/orders", response_model=Orders, responses={_CHANGED: {"model": OrderChanges}})
    def get_orders(
        request: Request,
        if_none_match: Annotated[str, Header()] = "",
        cachewright_protocol: Annotated[int, Header()] = 1,
        a_im: Annotated[str, Header()] = "",
    ) -> Response:
        """With `A-IM: changes`, only what differs from the version in `If-None-Match`, where that is possible."""
        edition = controller.orders(request.state.cache, cachewright_protocol)
        if cachewright_protocol < PROTOCOL:
            if edition.version == if_none_match:
                return Response(status_code=304)
            return JSONResponse(numbered(edition.whole(), edition.nodes), headers={"ETag": edition.version})
        news = controller.caches[request.state.cache].news(edition, if_none_match, takes_changes=a_im == CHANGES)
        if news is None:
            return Response(status_code=304)
        code, headers = (_CHANGED, {"IM": CHANGES}) if isinstance(news, OrderChanges) else (200, {})
        return Response(news.model_dump_json(), code, headers | {"ETag": edition.version}, "application/json")

    return routes


def _operators(controller: Controller) -> APIRouter:
    routes = APIRouter(tags=["operator"])

    @routes.get("/", response_class=HTMLResponse)
    def show_status() -> str:
        return status_page(controller)

    @routes.get("/metrics")
    def get_metrics() -> Response:
        return Response(metrics(status_of(controller)), media_type="text/plain; version=0.0.4")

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

    @routes.post("/v1/purges", status_code=202)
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

    return routes


def _token(request: Request) -> bytes:
    """A browser sends its password unasked, so that may only read."""
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic" and request.method == "GET":
        try:
            return base64.b64decode(value).partition(b":")[2]
        except (binascii.Error, ValueError):
            return b""
    return value.strip().encode() if scheme.lower() == "bearer" else b""


def _refusal(code: int, text: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": text}, code, headers)


def _explain(_: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    first = error.errors()[0]
    return _refusal(422, f"{'.'.join(map(str, first['loc']))}: {first['msg']}".encode(errors="replace").decode())
