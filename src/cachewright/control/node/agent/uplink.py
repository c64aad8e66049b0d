"""The agent's side of the controller's API."""

import secrets
import ssl
from collections.abc import Iterable
from typing import Any

import httpx

from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agent.tally import count_demand, count_usage
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.numbered import read_orders
from cachewright.control.protocol.orders import CHANGES, OrderChanges, Orders
from cachewright.control.protocol.reports import Report, Status, Usage
from cachewright.errors import CachewrightError
from cachewright.formats.database import Database

_REPORTS_AT_ONCE = 50


class UplinkError(CachewrightError):
    pass


class Uplink:
    def __init__(self, url: str, token: str, database: Database, log: AccessLog, trust: ssl.SSLContext) -> None:
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        headers["Cachewright-Protocol"] = str(PROTOCOL)
        self._client = httpx.Client(base_url=url, headers=headers, verify=trust, trust_env=False, timeout=60)
        self._database, self._log, self._version = database, log, ""
        self._orders: Orders | None = None  # Of that version.
        self._told: tuple[str, ...] | None = None
        self._usage: list[Usage] = []

    def add_usage(self, usage: Iterable[Usage]) -> None:
        """What the log doesn't show. It goes with the next report."""
        self._usage += usage

    def report_demand(self, slice_size: float) -> None:
        """A report is stored with the offsets after it, in one transaction, and sent unchanged until it is taken."""
        database = self._database
        for _ in range(_REPORTS_AT_ONCE):
            if (pending := database.get("report")) is None:
                before = database.get("offsets", {})
                entries, offsets = self._log.read(before)
                if offsets == before and not self._usage:
                    return
                stream, number = database.get("last_report", [secrets.token_hex(8), 0])
                counts, usage = count_demand(entries, self._log.resolution), count_usage(entries, slice_size)
                report = Report(stream=stream, number=number + 1, counts=tuple(counts), usage=(*usage, *self._usage))
                pending, self._usage = report.model_dump_json(), []
                with database.transaction():
                    for name, value in (
                        ("report", pending),
                        ("offsets", offsets),
                        ("last_report", [stream, number + 1]),
                    ):
                        database.put(name, value)
            self._call("POST", "/v1/agent/reports", content=pending)
            database.put("report", None)

    def tell(self, status: Status) -> None:
        told, self._told = self._told, None  # If this fails, the controller may or may not have heard.
        unchanged = {"held": None} if status.held == told else {}
        self._call("PUT", "/v1/agent/status", content=status.model_copy(update=unchanged).model_dump_json())
        self._told = status.held

    def new_orders(self) -> Orders | None:
        headers = {"If-None-Match": self._version}
        if self._orders is None or self._orders.version:  # An earlier controller's changes would go by number.
            headers["A-IM"] = CHANGES
        response = self._call("GET", "/v1/agent/orders", headers=headers)
        if response.status_code == httpx.codes.NOT_MODIFIED:
            return None
        if response.status_code == httpx.codes.IM_USED:
            assert self._orders is not None
            changes = OrderChanges.model_validate_json(response.content)
            orders = changes.applied_to(self._orders.pins, self._orders.routes)
        else:
            orders = read_orders(response.content)
        self._database.put("orders", orders.model_dump_json())
        self._orders, self._version = orders, response.headers["ETag"]
        return orders

    def close(self) -> None:
        self._client.close()

    def _call(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            response = self._client.request(method, path, **options)
        except httpx.HTTPError as error:
            raise UplinkError(f"The controller can't be reached: {error}") from None
        if response.status_code not in (200, 204, 226, 304):
            raise UplinkError(f"The controller answered {response.status_code}: {response.text[:300]}")
        return response
