"""The agent's side of the controller's API."""

import secrets
import ssl
import time
from collections import Counter
from contextlib import suppress
from threading import Lock
from typing import Any

import httpx

from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agent.tally import count_demand, count_usage
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.numbered import read_orders
from cachewright.control.protocol.orders import CHANGES, LONGEST_WAIT, REMOVED, OrderChanges, Orders
from cachewright.control.protocol.reports import Report, Status, Usage
from cachewright.errors import CachewrightError
from cachewright.formats.database import Database

_REPORTS_AT_ONCE = 50


class UplinkError(CachewrightError):
    pass


class RemovedError(UplinkError):
    """This server is no longer in the deployment."""


class Uplink:
    def __init__(self, url: str, token: str, database: Database, log: AccessLog, trust: ssl.SSLContext) -> None:
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        headers["Cachewright-Protocol"] = str(PROTOCOL)
        self._client = httpx.Client(base_url=url, headers=headers, verify=trust, trust_env=False, timeout=60)
        self._database = database
        self._log = log
        self._version = ""
        self._orders: Orders | None = None  # Of that version.
        self._told: tuple[str, ...] | None = None
        self._filled = Counter[tuple[str, str]]()
        self._filled_lock = Lock()
        self._last_alert = ""

    def count_fill(self, host: str, source: str, size: int) -> None:
        """Note bytes that were loaded as pins, which the log doesn't show. They go with the next report."""
        with self._filled_lock:
            self._filled[host, source] += size

    def report_demand(self, slice_size: float, now: float) -> None:
        """A report is stored with the offsets after it, in one transaction, and sent unchanged until it is taken."""
        for _ in range(_REPORTS_AT_ONCE):
            if (report := self._database.get("report") or self._store_report(slice_size, now)) is None:
                return
            self._call("POST", "/v1/agent/reports", content=report)
            self._database.put("report", None)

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
        self._orders = orders
        self._version = response.headers["ETag"]
        return orders

    def await_alert(self, seconds: float) -> None:
        """Sleep, but only until the controller has orders that can't wait."""
        deadline = time.monotonic() + seconds
        last = self._last_alert
        with suppress(UplinkError):  # The round will tell of it.
            while self._last_alert == last and (left := deadline - time.monotonic()) > 0:
                asked = {"after": last, "wait": min(left, LONGEST_WAIT)}
                self._last_alert = self._call("GET", "/v1/agent/alert", params=asked).text.strip('"')
            return
        time.sleep(max(deadline - time.monotonic(), 0))

    def close(self) -> None:
        self._client.close()

    def _store_report(self, slice_size: float, now: float) -> str | None:
        database = self._database
        before = self._database.get("offsets", {})
        entries, offsets = self._log.read(before)
        with self._filled_lock:
            filled = self._filled
            self._filled = Counter()
        if offsets == before and not filled:
            return None
        usage = count_usage(entries, slice_size) + [
            Usage(time=now, host=host, kind="fill", detail=source, bytes=size, fetched=size)
            for (host, source), size in filled.items()
        ]
        stream, number = database.get("last_report", [secrets.token_hex(8), 0])
        counts = count_demand(entries, self._log.resolution)
        report = Report(stream=stream, number=number + 1, counts=tuple(counts), usage=tuple(usage)).model_dump_json()
        with database.transaction():
            database.put("report", report)
            database.put("offsets", offsets)
            database.put("last_report", [stream, number + 1])
        return report

    def _call(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            response = self._client.request(method, path, **options)
        except httpx.HTTPError as error:
            raise UplinkError(f"The controller can't be reached: {error}") from None
        if REMOVED in response.headers:
            self._version = ""  # If it comes back, its orders may be the very ones that it had.
            raise RemovedError("This server is no longer in the deployment, so its health URL fails.")
        if response.status_code not in (200, 204, 226, 304):
            raise UplinkError(f"The controller answered {response.status_code}: {response.text[:300]}")
        return response
