"""The controller's status: what each cache is doing, what it served, and what that saved."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import polars as pl

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.fleet.fleet import Record
from cachewright.control.controller.fleet.orders import OrderBuilder
from cachewright.control.controller.fleet.origins import RECENT_MINUTES
from cachewright.control.controller.plans.savings import COSTS, Savings, priced
from cachewright.control.controller.store import ALL_TIME
from cachewright.control.protocol.fields import PROTOCOL
from cachewright.control.protocol.reports import HostCounters, Status
from cachewright.model import units
from cachewright.model.clock import DAY
from cachewright.model.tenant import Host

SOURCES = ("own", "peers", "origin")
_LARGE_SHARE = 0.1
_ENOUGH_REQUESTS = 10
_FAILURES = {"4xx": "a 4xx", "5xx": "a 5xx", "none": "no answer"}  # Of an origin, by class.
_PREFLIGHT = "preflight"  # The cache answers these itself. They are reported as a bypass, which any release takes.
_ROUGH = "The predicted and lru costs are rough: they come from a sample of URLs that is small for these caches."
_SILENT = "Its agent isn't heard from, or its nginx doesn't answer."
_LIMITS_OF_PROTOCOL = {
    1: "it reports no usage, and purges only whole titles",
    2: "it doesn't say which version it runs, and its manager works only with those of its own release",
}
_ADVICE = {
    "cookie": "If its responses don't depend on cookies, set cookies to ignore in `tenants`.",
    "no-validator": "Its origin sends no freshness, ETag or Last-Modified. Set a default_ttl in `tenants`, or a rule.",
    "set-cookie": "Its origin sets a cookie on them, so they can't be shared.",
    "token": "Its origin repeats a part of the URL that `query` or `strip` leaves out of the copy's name.",
    "authorization": "They have an Authorization header. Sign the URLs instead, or set auth_request and bearer.",
}


def status_of(controller: Controller) -> dict[str, Any]:
    store = controller.store
    rollout = controller.rollout
    savings = controller.savings
    waiting = controller.waiting
    generation = controller.generation
    unreadable = [f"The scenario's files can't be applied: {waiting.problem}"] if waiting.problem else []
    rough = [_ROUGH] if savings and not savings.is_fit else []
    bypasses = _about_bypasses(store.usage(controller.clock() - DAY))
    hosts = {name: host for deployment in rollout.deployments for name, host in deployment.hosts.items()}
    origins = _about_origins(controller.fleet.origin_responses.by_host(time.monotonic()), hosts)
    faults = _faults(controller)
    purges = controller.purges.waiting()
    certificate = controller.own_certificate
    return {
        "version": rollout.applied.version,
        "trial": rollout.trial and {"version": rollout.trial.version, "first": sorted(rollout.first)},
        "waiting": waiting.changes,
        "generation": controller.number,
        "strategy": generation.strategy or rollout.applied.strategy,
        "cooperative": generation.cooperative,
        "planner": rollout.applied.settings.planner,
        "next_strategy": rollout.applied.strategy,
        "problem": controller.problem or None,
        "warnings": [
            *chain(*faults.values()),
            *origins,
            *unreadable,
            *(certificate.warnings("The controller's certificate") if certificate else ()),
            *controller.certificates.warnings(rollout.deployments[-1]),
            *generation.notices,
            *bypasses,
            *rough,
        ],
        "faults": [kind for kind, warnings in faults.items() if warnings],
        "purges": {"waiting": purges.purges, "oldest_seconds": purges.oldest_seconds},
        "cost": savings and _total_cost(savings),
        "certificates": controller.certificates.status(rollout.deployments),
        "certificate_expires": certificate and certificate.pair.expires,
        "caches": dict(_caches(controller)),
    }


def _faults(controller: Controller) -> dict[str, list[str]]:
    """Return the warnings about the controller itself, by their kind."""
    storage = controller.watchdog.fault()
    clock = controller.watchdog.clock_jump
    return {
        "storage": [f"{storage} Until that ends, reports, purges and drains are refused."] if storage else [],
        "clock": [clock] if clock else [],
        "restore": list(controller.recovery.warnings()),
    }


def _caches(controller: Controller) -> Iterator[tuple[str, dict[str, Any]]]:
    store = controller.store
    savings = controller.savings
    servers = controller.servers()
    usage = store.usage(ALL_TIME)
    recent = store.recent(controller.clock())
    counted = {name: rest for name, *rest in store.rows("SELECT name, requests, hits FROM caches")}
    deployments = {builder.deployment for _, builder in servers.values()}
    rows = {each: priced(usage, each).rows_by_key(["cache", "host"], named=True) for each in deployments}
    costs = {} if savings is None else savings.by_cache.rows_by_key(["cache", "host"], named=True, unique=True)
    for name, (record, builder) in servers.items():
        status = record.status
        deployment = builder.deployment
        health = controller.fleet.health(record)
        requests, hits = recent.get(name, (0, 0))
        tenants = {
            host: _traffic(rows[deployment].get((name, host), []))
            | _responses(status.counters.get(host, HostCounters()))
            | {"cost": costs.get((name, host))}
            for host in deployment.hosts
        }
        row = {
            "site": deployment.site_of[name],
            "state": health,
            "version": status.version or None,
            "generation": status.generation,
            "fill_progress": status.loaded / status.wanted if status.wanted else 1.0,
            "pins": len(record.held),
            "why_not_pinning": _SILENT if health == "silent" else _why_not_pinning(name, record, builder),
            "hit_ratio": hits / requests if requests else None,
            "requests": counted[name][0],
            "hits": counted[name][1],
            "manager": status.manager and status.manager.model_dump(),
            "agreement": status.agreement and status.agreement.model_dump(),
            "purged": controller.purges.log.number_at(status.purged),
            "disks": [disk.model_dump() | {"problem": disk.problem or None} for disk in status.disks],
            "certificate_expires": status.certificate_expires,
            "problem": status.problem or None,
            "warnings": [*_about_disks(status), *status.warnings, *_about_its_release(status)],
            "tenants": tenants,
        }
        yield name, row


def _traffic(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Total a cache's traffic since the controller's state began."""

    def total(amount: str, kind: str, source: str | None = None) -> int:
        return round(sum(row[amount] for row in rows if row["kind"] == kind and source in (None, row["source"])))

    reasons = {row["detail"]: round(row["requests"]) for row in rows if row["kind"] == "bypass"}
    preflights = reasons.pop(_PREFLIGHT, 0)
    return {
        "requests": total("requests", "served"),
        "bytes": {source: total("bytes", "served", source) for source in SOURCES},
        "fill_bytes": {source: total("bytes", "fill", source) for source in SOURCES},
        "bypasses": reasons,
        "preflights": preflights,
        "bypass_bytes": total("bytes", "bypass"),
        "errors": total("requests", "error"),
    }


def _responses(counters: HostCounters) -> dict[str, Any]:
    """Give a cache's own counts, which start again with the process that keeps them."""
    return {
        "responses": counters.to_viewers.by_class,
        "origin_responses": counters.from_origin.by_class,
        "unstored": counters.unstored,
    }


def _total_cost(savings: Savings) -> dict[str, Any]:
    by_tenant = savings.timeline.filter(pl.col("tenant") != "").group_by("tenant").agg(pl.col(COSTS).sum())
    return {
        "since": units.iso_time(savings.since),
        "until": units.iso_time(savings.until),
        "sample": savings.sample,
        **savings.timeline.select(pl.col(COSTS).sum()).row(0, named=True),
        "tenants": by_tenant.sort("tenant").rows_by_key("tenant", named=True, unique=True),
    }


def _why_not_pinning(name: str, record: Record, builder: OrderBuilder) -> str | None:
    generation = builder.generation
    status = record.status
    if builder.deployment.settings.planner == "managers":
        if status.agreement is None:
            return "It has had no part in an agreement of the managers."
        if not status.agreement.pins:
            return "The managers' last agreement pins nothing here."
    elif not generation.titles:
        return generation.why_no_pins or "The plan pins nothing."
    elif not any(builder.deployment.site_of[name] in title.sources for title in generation.titles):
        return "It was drained when the plan was made." if record.drained else "The plan pins nothing here."
    return (status.waiting or status.problem or None) if status.loaded < status.wanted else None


def _about_disks(status: Status) -> Iterator[str]:
    for disk in status.disks:
        if disk.state != "ok":
            state = "is full" if disk.state == "full" else "has failed"
            yield f"The disk {disk.path} {state}" + (f": {disk.problem}" if disk.problem else ".")


def _about_origins(responses: Mapping[str, Counter[str]], hosts: Mapping[str, Host]) -> Iterator[str]:
    for host in sorted(responses.keys() & hosts.keys()):
        counts = responses[host]
        fetches = counts.total() - counts["capped"]
        failed = sum(counts[kind] for kind in _FAILURES)
        if failed >= _ENOUGH_REQUESTS and failed > fetches / 2:
            kinds = ", ".join(f"{counts[kind]:,} got {words}" for kind, words in _FAILURES.items() if counts[kind])
            yield (
                f"The origin of {host}, {hosts[host].origin}, fails: "
                f"of {fetches:,} fetches in the last {RECENT_MINUTES} minutes, {kinds}."
            )


def _about_its_release(status: Status) -> Iterator[str]:
    if status.serving and status.protocol < PROTOCOL:
        yield f"Its agent is of an earlier release: {_LIMITS_OF_PROTOCOL.get(status.protocol)}. Upgrade it."


def _about_bypasses(usage: pl.DataFrame) -> Iterator[str]:
    usage = usage.filter((pl.col("kind") != "bypass") | (pl.col("detail") != _PREFLIGHT))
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
