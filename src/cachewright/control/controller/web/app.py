"""The controller's HTTP API, version 1: who may call it, and how it refuses."""

import base64
import binascii
from collections.abc import Awaitable, Callable

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer

from cachewright.control.controller.cdni.commands import MalformedError
from cachewright.control.controller.controller import Controller
from cachewright.control.controller.credentials import Caller
from cachewright.control.controller.inventory.versions import ForbiddenError
from cachewright.control.controller.purges.rate_limit import TooManyError
from cachewright.control.controller.reloading import Reloader
from cachewright.control.controller.web.access import roles_by_method
from cachewright.control.controller.web.agent_routes import agent_routes
from cachewright.control.controller.web.cdni_routes import cdni_routes
from cachewright.control.controller.web.operator_routes import operator_routes, reload_routes
from cachewright.control.controller.web.tenant_routes import tenant_routes
from cachewright.control.controller.web.token_routes import token_routes
from cachewright.control.protocol.orders import REMOVED
from cachewright.errors import CachewrightError, InputError
from cachewright.version import VERSION

AGENT_BODY = 64 << 20
OPERATOR_BODY = 16 << 20
TENANT_BODY = 256 << 10  # But a release may be as long as an operator's.
_STATUS_OF_ERRORS = {MalformedError: 400, ForbiddenError: 403, LookupError: 404, InputError: 422, CachewrightError: 503}
_UNKNOWN_TOKEN = (
    "This token isn't known, or is revoked. If the controller's state is new, take the new token from its state folder."
)


def build_app(controller: Controller, reloader: Reloader | None = None) -> FastAPI:
    """A deployment that wasn't read from files has no `reloader`."""
    app = FastAPI(
        title="cachewright controller", version=VERSION, openapi_url="/v1/openapi.json", docs_url=None, redoc_url=None
    )

    @app.middleware("http")
    async def admit(request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        """Before a body is read, and for every path, so that no route can be left open by mistake."""
        if request.scope["path"] != "/health" and (refusal := _admit(request, controller)):
            return refusal
        return await proceed(request)

    for kind, code in _STATUS_OF_ERRORS.items():
        app.add_exception_handler(kind, lambda _, error, code=code: _refusal(code, str(error)))
    app.add_exception_handler(TooManyError, _ask_to_wait)
    app.add_exception_handler(RequestValidationError, _explain)

    @app.get("/health", responses={503: {"description": "It can't take reports, purges or drains."}})
    async def health() -> Response:
        """Whether the controller can do its work. It needs no token."""
        if fault := controller.watchdog.fault():
            return JSONResponse({"status": "failing", "detail": fault}, 503)
        return JSONResponse({"status": "ok"})

    makers = (agent_routes, operator_routes, tenant_routes, token_routes, cdni_routes)
    for router in [*(make(controller) for make in makers), *([reload_routes(reloader)] if reloader else [])]:
        app.include_router(router, dependencies=[Depends(HTTPBearer(auto_error=False))])
    return app


def _admit(request: Request, controller: Controller) -> Response | None:
    """Note who calls, or return the refusal."""
    path = request.scope["path"]
    token = _token(request)
    if (caller := controller.credentials.caller_with(token)) is None:
        text = _UNKNOWN_TOKEN if token else "This needs a token."
        return _refusal(401, text, {"WWW-Authenticate": 'Basic realm="cachewright"'})
    if caller.server is not None and caller.server not in controller.fleet.records:
        return _refusal(401, "This server is no longer in the deployment.", {REMOVED: "1"})
    allowed = [method for method, roles in roles_by_method(path).items() if caller.role in roles]
    if request.method not in allowed:
        if allowed and (caller.role == "operator" or path.startswith("/cdni/")):
            return _refusal(405, f"This takes {', '.join(allowed)}.", {"Allow": ", ".join(allowed)})
        if caller.role == "operator" and not path.startswith("/v1/agent/"):
            return _refusal(404, "There is no such route. /v1/openapi.json lists them.")
        return _refusal(403, f"A token with the role {caller.role} may not do this.")
    if "transfer-encoding" in request.headers:
        return _refusal(411, "Send the body with its Content-Length.")
    if int(request.headers.get("content-length", 0)) > (limit := _longest_body(caller, path)):
        return _refusal(413, f"The body is over the limit of {limit:,} bytes.")
    request.state.caller = caller
    return None


def _longest_body(caller: Caller, path: str) -> int:
    if caller.role == "agent":
        return AGENT_BODY
    is_trusted = caller.role == "operator" and not path.startswith("/cdni/")  # A trigger is stored as it came.
    return OPERATOR_BODY if is_trusted or path == "/v1/releases" else TENANT_BODY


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


def _ask_to_wait(_: Request, error: Exception) -> Response:
    assert isinstance(error, TooManyError)
    return _refusal(429, str(error), {"Retry-After": str(error.retry_after)})


def _explain(_: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    first = error.errors()[0]
    return _refusal(422, f"{'.'.join(map(str, first['loc']))}: {first['msg']}".encode(errors="replace").decode())
