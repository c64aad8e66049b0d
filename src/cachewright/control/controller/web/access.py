"""Who may call each route. A route that has no row here answers nobody."""

import re
from typing import Annotated

from fastapi import Depends, Path, Request
from starlette.routing import compile_path

from cachewright.control.controller.credentials import Caller, Role

_AGENT: set[Role] = {"agent"}
_OPERATOR: set[Role] = {"operator"}
_READERS: set[Role] = {"operator", "viewer"}
_OWNERS: set[Role] = {"operator", "tenant"}  # The route keeps a tenant to its own hosts.

ROLES: dict[str, set[Role]] = {
    "POST /v1/agent/reports": _AGENT,
    "PUT /v1/agent/status": _AGENT,
    "GET /v1/agent/orders": _AGENT,
    "GET /v1/agent/questions": _AGENT,
    "POST /v1/agent/answers": _AGENT,
    "GET /v1/agent/alert": _AGENT,
    "GET /": _READERS,
    "GET /metrics": _READERS,
    "GET /v1/openapi.json": _READERS,
    "HEAD /v1/openapi.json": _READERS,
    "GET /v1/status": _READERS,
    "GET /v1/lookup": _READERS,
    "GET /v1/audit": _READERS,
    "GET /v1/generations": _READERS,
    "GET /v1/generations/{number}": _READERS,
    "POST /v1/generations": _OPERATOR,
    "POST /v1/generations/{number}/apply": _OPERATOR,
    "POST /v1/rollback": _OPERATOR,
    "POST /v1/reload": _OPERATOR,
    "POST /v1/reload/rollback": _OPERATOR,
    "PUT /v1/drained/{cache:path}": _OPERATOR,
    "DELETE /v1/drained/{cache:path}": _OPERATOR,
    "GET /v1/tokens": _OPERATOR,
    "POST /v1/tokens": _OPERATOR,
    "DELETE /v1/tokens/{token_id}": _OPERATOR,
    "POST /v1/releases": _OWNERS,
    "POST /v1/purges": _OWNERS,
    "GET /v1/purges/{number}": _OWNERS | _READERS,
    "GET /v1/tenants/{name}/usage": _OWNERS | _READERS,
    "POST /cdni/triggers": _OWNERS,
    "GET /cdni/triggers": _OWNERS,
    "GET /cdni/triggers/{name}": _OWNERS,
    "DELETE /cdni/triggers/{name}": _OWNERS,
    "GET /cdni/fci": _OWNERS | _READERS,
}
_ROWS: list[tuple[str, re.Pattern[str], set[Role]]] = [
    (route.split()[0], compile_path(route.split()[1])[0], roles) for route, roles in ROLES.items()
]


def roles_by_method(path: str) -> dict[str, set[Role]]:
    return {method: roles for method, pattern, roles in _ROWS if pattern.fullmatch(path)}


async def _caller(request: Request) -> Caller:
    caller: Caller = request.state.caller
    return caller


Number = Annotated[int, Path(ge=0, lt=2**62)]
Who = Annotated[Caller, Depends(_caller)]
