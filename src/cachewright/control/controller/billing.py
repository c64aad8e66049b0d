"""What each tenant's viewers were sent, for its bill: by day, and in each five minutes. Days are of UTC."""

import calendar
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cachewright.control.protocol.reports import BILLING_PERIOD, Delivery, Report
from cachewright.formats.database import Database
from cachewright.model.arrays import Floats
from cachewright.model.clock import DAY

_PERIODS_A_DAY = int(DAY // BILLING_PERIOD)
_EPOCH = date(1970, 1, 1)
_STORED = np.dtype("<f8")


class Day(NamedTuple):
    number: int  # Since 1970.
    requests: int
    bytes: int
    periods: Floats  # The bytes that flowed in each.

    @property
    def date(self) -> date:
        return _EPOCH + timedelta(self.number)


class Billing:
    def __init__(self, store: Database) -> None:
        self._store = store
        self._tenant_of: dict[str, str] = store.get("tenant_of", {})

    def note_tenants(self, tenant_of: Mapping[str, str]) -> None:
        """A host that has been removed keeps its last tenant, since its requests may be reported later."""
        if (known := self._tenant_of | dict(tenant_of)) != self._tenant_of:
            self._store.put("tenant_of", known)
            self._tenant_of = known

    def add(self, report: Report) -> None:
        """Call it in the transaction that takes the report, so that each is counted once."""
        by_day = defaultdict[tuple[str, int], list[Delivery]](list)
        for delivery in _deliveries(report):
            if delivery.host in self._tenant_of:
                by_day[self._tenant_of[delivery.host], int(delivery.time // DAY)].append(delivery)
        for (tenant, number), deliveries in by_day.items():
            [day] = self._days(tenant, number, number) or [Day(number, 0, 0, np.zeros(_PERIODS_A_DAY))]
            for delivery in deliveries:
                day.periods[int(delivery.time % DAY // BILLING_PERIOD)] += delivery.flowed
            requests = day.requests + sum(delivery.requests for delivery in deliveries)
            sent = min(day.bytes + sum(delivery.bytes for delivery in deliveries), 2**62)
            values = tenant, number, requests, sent, day.periods.astype(_STORED).tobytes()
            self._store.rows("INSERT OR REPLACE INTO billing VALUES (?, ?, ?, ?, ?)", *values)

    def has_billed(self, tenant: str) -> bool:
        return tenant in self._tenant_of.values() or bool(
            self._store.rows("SELECT 1 FROM billing WHERE tenant = ? LIMIT 1", tenant)
        )

    def usage(self, tenant: str, now: float) -> dict[str, Any]:
        days = self._days(tenant, 0, 2**31)
        months = []
        for (year, month), own in groupby(days, lambda day: (day.date.year, day.date.month)):
            first = (date(year, month, 1) - _EPOCH).days
            figures = _figures(list(own), first, calendar.monthrange(year, month)[1], now)
            months.append({"month": f"{year}-{month:02}", **figures})
        return {
            "requests": sum(day.requests for day in days),
            "bytes": sum(day.bytes for day in days),
            "months": months,
            "days": [{"day": day.date.isoformat(), **_figures([day], day.number, 1, now)} for day in days],
        }

    def _days(self, tenant: str, first: int, last: int) -> list[Day]:
        statement = (
            "SELECT day, requests, bytes, periods FROM billing WHERE tenant = ? AND day BETWEEN ? AND ? ORDER BY 1"
        )
        rows = self._store.rows(statement, tenant, first, last)
        return [
            Day(day, requests, sent, np.frombuffer(periods, _STORED).copy()) for day, requests, sent, periods in rows
        ]


def _deliveries(report: Report) -> Iterable[Delivery]:
    """An agent of an earlier release tells only of the files that it served, and of what bypassed its cache."""
    if report.delivered:
        return report.delivered
    told = (use for use in report.usage if use.kind in ("served", "bypass"))
    return [
        Delivery(time=use.time, host=use.host, requests=round(use.requests), bytes=round(use.bytes), flowed=use.bytes)
        for use in told
    ]


def _figures(days: list[Day], first_day: int, day_count: int, now: float) -> dict[str, float]:
    """The percentile is of all periods that have begun, idle ones too: the highest that is left without the top 5%."""
    begun = math.floor((now - first_day * DAY) / BILLING_PERIOD) + 1
    periods = min(max(begun, 1), day_count * _PERIODS_A_DAY)
    highest_first = np.sort(np.concatenate([day.periods for day in days]))[::-1]
    left = highest_first[periods // 20 :]
    return {
        "requests": sum(day.requests for day in days),
        "bytes": sum(day.bytes for day in days),
        "p95_bits_per_second": float(left[0]) * 8 / BILLING_PERIOD if len(left) else 0.0,
    }
