"""The controller's HTTP API, version 1: who may call it, and how it refuses."""

import base64
import binascii
import hmac
from collections.abc import Awaitable, Callable

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.purges.rate_limit import TooManyPurgesError
from cachewright.control.controller.reloading import Reloader
from cachewright.control.controller.web.agent_routes import agent_routes
from cachewright.control.controller.web.operator_routes import operator_routes, reload_routes
from cachewright.control.protocol.orders import REMOVED
from cachewright.errors import CachewrightError, InputError
from cachewright.version import VERSION

AGENT_BODY = 64 << 20
OPERATOR_BODY = 16 << 20
_UNKNOWN_TOKEN = "This token isn't known. If the controller's state is new, take the new token from its state folder."


def build_app(controller: Controller, reloader: Reloader | None = None) -> FastAPI:
    """A deployment that wasn't read from files has no `reloader`."""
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
        cache = controller.credentials.server_with(token)
        if cache is None and not hmac.compare_digest(token, controller.credentials.operator_token.encode()):
            text = _UNKNOWN_TOKEN if token else "This needs a token."
            return _refusal(401, text, {"WWW-Authenticate": 'Basic realm="cachewright"'})
        if cache is not None and cache not in controller.fleet.records:
            return _refusal(401, "This server is no longer in the deployment.", {REMOVED: "1"})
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
    app.add_exception_handler(TooManyPurgesError, _ask_to_wait)
    app.add_exception_handler(RequestValidationError, _explain)

    @app.get("/health", responses={503: {"description": "It can't take reports, purges or drains."}})
    async def health() -> Response:
        """Whether the controller can do its work. It needs no token."""
        if fault := controller.watchdog.fault():
            return JSONResponse({"status": "failing", "detail": fault}, 503)
        return JSONResponse({"status": "ok"})

    routers = [agent_routes(controller), operator_routes(controller), *([reload_routes(reloader)] if reloader else [])]
    for router in routers:
        app.include_router(router, dependencies=[Depends(HTTPBearer(auto_error=False))])
    return app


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
    assert isinstance(error, TooManyPurgesError)
    return _refusal(429, str(error), {"Retry-After": str(error.retry_after)})


def _explain(_: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    first = error.errors()[0]
    return _refusal(422, f"{'.'.join(map(str, first['loc']))}: {first['msg']}".encode(errors="replace").decode())
