"""The agent's side of the controller's API."""

import re
import secrets
import ssl
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Lock
from typing import Any

import httpx

from cachewright.control.node.agent.access_log import AccessLog
from cachewright.control.node.agent.counters import ViewerCounts
from cachewright.control.node.agent.state import State
from cachewright.control.node.agent.tally import count_deliveries, count_demand, count_usage
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.numbered import read_orders
from cachewright.control.protocol.orders import CHANGES, LONGEST_WAIT, REMOVED, OrderChanges, Orders
from cachewright.control.protocol.questions import Answers, Questions
from cachewright.control.protocol.reports import Report, Status, Usage
from cachewright.errors import CachewrightError, InputError

_REPORTS_AT_ONCE = 50


class UplinkError(CachewrightError):
    pass


class RemovedError(UplinkError):
    """This server is no longer in the deployment."""


def read_token(path: Path) -> str:
    try:
        token = path.read_text("utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        raise InputError(f"--token-file can't be read: {error}") from None
    if not re.fullmatch(r"[0-9a-f]+", token):
        raise InputError(f"{path} doesn't hold a token. Copy this cache's file from the controller's agents/.")
    return token


class Uplink:
    def __init__(self, url: str, token: Callable[[], str], state: State, log: AccessLog, trust: ssl.SSLContext) -> None:
        """`token` is asked again whenever the controller refuses the last one."""
        headers = {"Authorization": f"Bearer {token()}", "Content-Type": "application/json"}
        headers["Cachewright-Protocol"] = str(PROTOCOL)
        self._client = httpx.Client(base_url=url, headers=headers, verify=trust, trust_env=False, timeout=60)
        self._token = token
        self._state = state
        self.log = log
        self.viewer_counts = ViewerCounts()
        self._version = ""
        self._orders: Orders | None = None  # Of that version.
        self._told: tuple[str, ...] | None = None
        self._filled = Counter[tuple[str, str]]()
        self._filled_lock = Lock()
        self._last_alert = ""
        self.may_be_a_stranger = True  # To a controller that has started since its last orders.
        self._asked_at = ""  # The alert after which it last fetched its questions.

    def count_fill(self, host: str, source: str, size: int) -> None:
        """Note bytes that were loaded as pins, which the log doesn't show. They go with the next report."""
        with self._filled_lock:
            self._filled[host, source] += size

    def report_demand(self, slice_size: float, now: float) -> None:
        """A report is stored with the offsets after it, in one transaction, and sent unchanged until it is taken."""
        for _ in range(_REPORTS_AT_ONCE):
            if (report := self._state.get("report") or self._store_report(slice_size, now)) is None:
                return
            self._call("POST", "/v1/agent/reports", content=report)
            self._state.put("report", None)

    def tell(self, status: Status) -> None:
        told, self._told = self._told, None  # If this fails, the controller may or may not have heard.
        unchanged = {"held": None} if status.held == told else {}
        self._call("PUT", "/v1/agent/status", content=status.model_copy(update=unchanged).model_dump_json())
        self._told = status.held

    def new_orders(self) -> Orders | None:
        headers = {"If-None-Match": self._version}
        if self._orders is None or self._orders.version:  # An earlier controller's changes would go by number.
            headers["A-IM"] = CHANGES
        response = self._call("GET", "/v1/agent/orders", expected=(200, 226, 304), headers=headers)
        self.may_be_a_stranger = False
        if response.status_code == httpx.codes.NOT_MODIFIED:
            return None
        with _understanding("orders"):
            if response.status_code == httpx.codes.IM_USED and self._orders is not None:
                orders = OrderChanges.model_validate_json(response.content).applied_to(self._orders)
            else:
                orders = read_orders(response.content)
            self._version = response.headers["ETag"]
        self._orders = orders
        return orders

    def new_questions(self) -> Questions | None:
        """There are some only after an alert. A controller of an earlier release has none."""
        if (alert := self._last_alert) == self._asked_at:
            return None
        response = self._call("GET", "/v1/agent/questions", expected=(200, 404))
        self._asked_at = alert
        with _understanding("questions"):
            return Questions.model_validate_json(response.content) if response.is_success else None

    def answer(self, answers: Answers) -> None:
        self._call("POST", "/v1/agent/answers", content=answers.model_dump_json())

    def await_alert(self, seconds: float) -> bool:
        """Sleep, but only until the controller has orders that can't wait. Returns whether it has."""
        deadline = time.monotonic() + seconds
        last = self._last_alert
        with suppress(UplinkError):  # The round will tell of it.
            while True:
                asked = {"after": last, "wait": min(max(deadline - time.monotonic(), 0), LONGEST_WAIT)}
                response = self._call("GET", "/v1/agent/alert", expected=(200,), params=asked)
                with _understanding("alert"):
                    self._last_alert = str(response.json())[:100]
                self.may_be_a_stranger |= self._last_alert != last
                if self._last_alert != last or time.monotonic() >= deadline:
                    return self._last_alert != last
        self.may_be_a_stranger = True
        time.sleep(max(deadline - time.monotonic(), 0))
        return False

    def close(self) -> None:
        self._client.close()
        self.log.close()

    def _store_report(self, slice_size: float, now: float) -> str | None:
        state = self._state
        if state.was_damaged and state.get("offsets") is None:  # Better to lose some lines than to count all twice.
            state.put("offsets", self.log.ends())
        before = state.get("offsets", {})
        entries, offsets = self.log.read(before)
        with self._filled_lock:
            filled = self._filled
            self._filled = Counter()
        if offsets == before and not filled:
            return None
        usage = count_usage(entries, slice_size) + [
            Usage(time=now, host=host, kind="fill", detail=source, bytes=size, fetched=size)
            for (host, source), size in filled.items()
        ]
        stream, number = state.get("last_report", [secrets.token_hex(8), 0])
        counts = count_demand(entries, self.log.resolution)
        delivered = tuple(count_deliveries(entries))
        report = Report(
            stream=stream, number=number + 1, counts=tuple(counts), usage=tuple(usage), delivered=delivered
        ).model_dump_json()
        with state.transaction():
            state.put("report", report)
            state.put("offsets", offsets)
            state.put("last_report", [stream, number + 1])
        self.viewer_counts.add(entries)
        return report

    def _call(self, method: str, path: str, expected: tuple[int, ...] = (204,), **options: Any) -> httpx.Response:
        """Any other status is a failure: a proxy's page with a 200 doesn't mean that a report was taken."""
        try:
            response = self._client.request(method, path, **options)
        except httpx.HTTPError as error:
            raise UplinkError(f"The controller can't be reached: {error}") from None
        if REMOVED in response.headers:
            self._version = ""  # If it comes back, its orders may be the very ones that it had.
            raise RemovedError("This server is no longer in the deployment, so its health URL fails.")
        if response.status_code == httpx.codes.UNAUTHORIZED:
            with suppress(InputError):  # Its file may be half written.
                self._client.headers["Authorization"] = f"Bearer {self._token()}"
            self._told = None
        if response.status_code not in expected:
            raise UplinkError(f"The controller answered {response.status_code}: {response.text[:300]}")
        return response


@contextmanager
def _understanding(what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError):
        raise UplinkError(
            f"The answer for its {what} isn't a controller's, so it keeps its last orders. Check --controller."
        ) from None
