"""The controller's status: what each cache is doing, what it served, and what that saved."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.fleet.cache import Cache
from cachewright.control.controller.plans.savings import COSTS, Savings, priced
from cachewright.control.controller.store import ALL_TIME
from cachewright.model import units
from cachewright.model.clock import DAY

SOURCES = ("own", "peers", "origin")
_LARGE_SHARE, _ENOUGH_REQUESTS = 0.1, 10
_ROUGH = "The predicted and lru costs are rough: they come from a sample of URLs that is small for these caches."
_ADVICE = {
    "cookie": "If its responses don't depend on cookies, set cookies to ignore in `tenants`.",
    "no-validator": "Its origin sends no freshness, ETag or Last-Modified. Set a default_ttl in `tenants`, or a rule.",
    "set-cookie": "Its origin sets a cookie on them, so they can't be shared.",
    "authorization": "They have an Authorization header. Sign the URLs instead, and set auth.",
}


def status_of(controller: Controller) -> dict[str, Any]:
    store, deployment, savings = controller.store, controller.deployment, controller.savings
    usage, recent = priced(store.usage(ALL_TIME), deployment), store.recent(controller.clock())
    counted = {name: rest for name, *rest in store.rows("SELECT name, requests, hits FROM caches")}
    hosts, caches = list(deployment.hosts), {}
    rows = usage.rows_by_key(["cache", "host"], named=True)
    costs = {} if savings is None else savings.by_cache.rows_by_key(["cache", "host"], named=True, unique=True)
    for name, cache in controller.caches.items():
        status, (requests, hits) = cache.status, recent.get(name, (0, 0))
        caches[name] = {
            "site": deployment.site_of[name],
            "state": controller.state_of(cache),
            "generation": status.generation,
            "fill_progress": status.loaded / status.wanted if status.wanted else 1.0,
            "pins": len(cache.held),
            "why_not_pinning": _why_not_pinning(controller, name, cache),
            "hit_ratio": hits / requests if requests else None,
            "requests": counted[name][0],
            "hits": counted[name][1],
            "manager": status.manager and status.manager.model_dump(),
            "agreement": status.agreement and status.agreement.model_dump(),
            "purged": status.purged,
            "problem": status.problem or None,
            "warnings": [*status.warnings, *_about_its_version(cache)],
            "tenants": {
                host: _traffic(rows.get((name, host), [])) | {"cost": costs.get((name, host))} for host in hosts
            },
        }
    rough = [_ROUGH] if savings and not savings.is_fit else []
    return {
        "generation": controller.number,
        "strategy": controller.generation.strategy or deployment.strategy,
        "cooperative": controller.generation.cooperative,
        "planner": deployment.settings.planner,
        "next_strategy": deployment.strategy,
        "problem": controller.problem or None,
        "warnings": [
            *controller.generation.notices,
            *_about_bypasses(store.usage(controller.clock() - DAY)),
            *rough,
        ],
        "cost": savings and _total_cost(savings),
        "caches": caches,
    }


def _traffic(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Since the controller's state began."""

    def total(amount: str, kind: str, source: str | None = None) -> int:
        return round(sum(row[amount] for row in rows if row["kind"] == kind and source in (None, row["source"])))

    bypasses = [row for row in rows if row["kind"] == "bypass"]
    return {
        "requests": total("requests", "served"),
        "bytes": {source: total("bytes", "served", source) for source in SOURCES},
        "fill_bytes": {source: total("bytes", "fill", source) for source in SOURCES},
        "bypasses": {row["detail"]: round(row["requests"]) for row in bypasses},
        "bypass_bytes": total("bytes", "bypass"),
        "errors": total("requests", "error"),
    }


def _total_cost(savings: Savings) -> dict[str, Any]:
    by_host = savings.timeline.group_by("host").agg(pl.col(COSTS).sum()).filter(pl.col("host") != "").sort("host")
    return {
        "since": units.iso_time(savings.since),
        "until": units.iso_time(savings.until),
        "sample": savings.sample,
        **savings.timeline.select(pl.col(COSTS).sum()).row(0, named=True),
        "tenants": by_host.rows_by_key("host", named=True, unique=True),
    }


def _why_not_pinning(controller: Controller, name: str, cache: Cache) -> str | None:
    generation, status = controller.generation, cache.status
    if controller.state_of(cache) == "silent":
        return "Its agent isn't heard from, or its nginx doesn't answer."
    if controller.deployment.settings.planner == "managers":
        if status.agreement is None:
            return "It has had no part in an agreement of the managers."
        if not status.agreement.pins:
            return "The managers' last agreement pins nothing here."
    elif not generation.titles:
        return generation.why_no_pins or "The plan pins nothing."
    elif not any(controller.deployment.site_of[name] in title.sources for title in generation.titles):
        return "It was drained when the plan was made." if cache.drained else "The plan pins nothing here."
    return (status.waiting or status.problem or None) if status.loaded < status.wanted else None


def _about_its_version(cache: Cache) -> Iterator[str]:
    if cache.status.serving and cache.status.protocol < 2:
        yield "Its agent is of an earlier release: it reports no usage, and purges only whole titles. Upgrade it."


def _about_bypasses(usage: pl.DataFrame) -> Iterator[str]:
    for (host,), own in usage.sort("host").group_by("host", maintain_order=True):
        total = float(own.filter(pl.col("kind").is_in(["served", "bypass"]))["requests"].sum())
        sums = own.group_by("kind", "detail").agg(pl.col("requests").sum()).sort("requests", descending=True)
        for kind, reason, requests in sums.iter_rows():
            if requests < max(_LARGE_SHARE * total, _ENOUGH_REQUESTS) or not total:
                continue
            share = f"{units.percent(requests / total, 0)} of the last day's requests for {host}"
            if kind == "bypass":
                yield f"{share} bypassed the caches ({reason}). {_ADVICE.get(reason, '')}".strip()
            elif kind == "by_origin":
                yield f"{share} have an Origin header, so pins can't serve them. Set its cors in `tenants`."
