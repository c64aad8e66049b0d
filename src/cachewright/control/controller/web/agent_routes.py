"""The routes that agents call."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.routing import APIRoute

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.fleet.compact_orders import CompactOrders
from cachewright.control.controller.inventory.origin_columns import is_loopback
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.numbered import numbered
from cachewright.control.protocol.orders import CHANGES, LONGEST_WAIT, OrderChanges, Orders
from cachewright.control.protocol.questions import Answers, Questions
from cachewright.control.protocol.reports import Report, Status

_CHANGED = 226  # IM Used.
_LOOK_SECONDS = 0.05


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


def _is_private(request: Request) -> bool:
    return request.scope["scheme"] == "https" or (request.client is not None and is_loopback(request.client.host))


def agent_routes(controller: Controller) -> APIRouter:
    """The token says which cache is meant, so an agent can act for no other."""
    routes = APIRouter(prefix="/v1/agent", tags=["agent"])

    last_sent: dict[str, CompactOrders] = {}  # To each agent that takes changes.

    def report_demand(report: Report, request: Request, cachewright_protocol: Annotated[int, Header()] = 1) -> None:
        controller.take_report(request.state.caller.server, report, cachewright_protocol)

    routes.add_api_route(
        "/reports", report_demand, methods=["POST"], status_code=204, route_class_override=_ReportRoute
    )

    @routes.put("/status", status_code=204)
    def report_status(status: Status, request: Request) -> None:
        controller.take_status(request.state.caller.server, status)

    @routes.get("/orders", response_model=Orders, responses={_CHANGED: {"model": OrderChanges}})
    def get_orders(
        request: Request,
        if_none_match: Annotated[str, Header()] = "",
        cachewright_protocol: Annotated[int, Header()] = 1,
        a_im: Annotated[str, Header()] = "",
    ) -> Response:
        """With `A-IM: changes`, only what differs from the version in `If-None-Match`, where that is possible."""
        name = request.state.caller.server
        orders = controller.orders(name)
        if not _is_private(request):
            orders = orders.without_keys
        earlier = None
        headers = {"ETag": orders.etag}
        if a_im == CHANGES:
            earlier = last_sent.get(name)
            last_sent[name] = orders
        if orders.etag == if_none_match:
            return Response(status_code=304)
        if cachewright_protocol < PROTOCOL:
            whole = orders.whole()
            if cachewright_protocol == 1:
                deployment = controller.rollout.deployment_of[name]
                whole = whole.model_copy(update={"naming": deployment.first_naming})
            return Response(numbered(whole, orders.nodes), 200, headers, "application/json")
        if earlier and earlier.etag == if_none_match and (changes := orders.changes_since(earlier)):
            return Response(changes.model_dump_json(), _CHANGED, headers | {"IM": CHANGES}, "application/json")
        return Response(orders.whole().model_dump_json(), 200, headers, "application/json")

    @routes.get("/questions")
    def get_questions(request: Request) -> Questions:
        """What the controller wants to know of this server. There may be more after each alert."""
        return controller.questions(request.state.caller.server)

    @routes.post("/answers", status_code=204)
    def answer(answers: Answers, request: Request) -> None:
        controller.take_answers(request.state.caller.server, answers)

    @routes.get("/alert")
    async def await_alert(after: str = "", wait: Annotated[float, Query(ge=0, le=LONGEST_WAIT)] = 0) -> str:
        """Waits for a purge, a drain, a reload or a question that is later than the alert `after`. Gives the last."""
        deadline = time.monotonic() + wait
        while controller.last_alert == after and time.monotonic() < deadline:
            await asyncio.sleep(_LOOK_SECONDS)
        return controller.last_alert

    return routes
