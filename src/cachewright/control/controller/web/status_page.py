"""The controller's status, as a page."""

from typing import Any

import numpy as np
import polars as pl

from cachewright.control.controller.controller import Controller
from cachewright.control.controller.plans.savings import COSTS, priced
from cachewright.control.controller.web.status import SOURCES, status_of
from cachewright.model import units
from cachewright.model.clock import DAY, HOUR, WEEK
from cachewright.report.charts import Axis, Chart, Line
from cachewright.report.page import render
from cachewright.report.parts import Column, Figure, Grid, Report, Section, amount, sizes
from cachewright.report.replay import time_axis

_size = sizes(in_bytes=True)
_CHANGES_SHOWN = 10
_SLOW_PURGE = 60  # Seconds.
_SOURCE_NAMES = {"own": "From the cache itself", "peers": "From other caches", "origin": "From the origin"}
_COST_NAMES = {"realised": "Realised", "predicted": "Predicted", "lru": "Under lru"}
_CACHE_COLUMNS = [
    Column("Cache", "name"),
    Column("State", "state"),
    Column("Version", "version", str),
    Column("Generation", "generation", str),
    Column("Filled", "fill_progress", units.percent),
    Column("Pins", "pins", units.number),
    Column("Hit ratio, last day", "hit_ratio", units.percent),
    Column("Why it isn't pinning", "why_not_pinning"),
    Column("Problem", "problem"),
]
_DISK_COLUMNS = [
    Column("Cache", "name"),
    Column("Disk", "path"),
    Column("State", "state"),
    Column("Used", "used", _size),
    Column("Of", "size", _size),
    Column("Files", "files", units.number),
    Column("Problem", "problem"),
]
_WHOSE = [Column("Cache", "cache"), Column("Tenant", "host")]
_TRAFFIC_COLUMNS = [
    *_WHOSE,
    *(Column(name, source, _size) for source, name in _SOURCE_NAMES.items()),
    Column("Fills", "filled", _size),
    Column("Bypassed", "bypass_bytes", _size),
    Column("Requests bypassed", "reasons"),
    Column("Errors", "errors", units.number),
]
_RESPONSE_COLUMNS = [
    *_WHOSE,
    Column("To viewers", "responses"),
    Column("From the origin", "origin_responses"),
    Column("Misses passed unstored", "unstored"),
]
_COST_COLUMNS = [
    *_WHOSE,
    *(Column(name, key, amount) for key, name in _COST_NAMES.items()),
    Column("Fills", "fills", amount),
]
_CERTIFICATE_COLUMNS = [Column("Of", "whose"), Column("Expires", "expires", units.moment), Column("Problem", "problem")]
_MANAGER_COLUMNS = [
    Column("Cache", "name"),
    Column("Peers heard", "peers", units.number),
    Column("Of", "peers_expected", units.number),
    Column("Files", "files", units.number),
    Column("Space used", "used", _size),
    Column("Messages sent", "messages", units.number),
    Column("Their size", "message_bytes", _size),
]
_AGREEMENT_COLUMNS = [
    Column("Cache", "name"),
    Column("Called", "time", units.moment),
    Column("Method", "method"),
    Column("Members", "members", units.number),
    Column("Left out", "left_out"),
    Column("Rounds", "rounds", units.number),
    Column("Messages sent", "messages", units.number),
    Column("Their size", "message_bytes", _size),
    Column("Seconds", "seconds", units.number),
]
_GENERATION_COLUMNS = [
    Column("Generation", "number", str),
    Column("Why", "reason"),
    Column("Made", "made", units.moment),
    Column("Applied", "applied", units.moment),
]


def status_page(controller: Controller) -> str:
    status = status_of(controller)
    rows = [
        {key: (row | {"name": name})[key] for _, key, _ in _CACHE_COLUMNS} for name, row in status["caches"].items()
    ]
    caches = pl.DataFrame(rows, infer_schema_length=None)
    troubled = (pl.col("state") == "silent") | pl.col("problem").is_not_null()
    traffic = pl.DataFrame(_traffic_rows(status), infer_schema_length=None)
    generations = pl.DataFrame(controller.store.generations(), infer_schema_length=None)
    sections = [
        Section("The last week", "A cost is bytes × the cost of the way that they came.", _charts(controller)),
        Section(
            "Caches", "A hit is a request served from inside the network.", [Grid.of(caches, _CACHE_COLUMNS, troubled)]
        ),
        Section("Disks", "A disk that is full or has failed costs only its own copies.", _disks(status)),
        Section(
            "Traffic", "What each cache has sent its clients since the start.", [Grid.of(traffic, _TRAFFIC_COLUMNS)]
        ),
        Section("Responses", "By class of status, since each cache last started.", _responses(status)),
        Section(
            "Cost",
            "Of the last week's requests. The prediction and lru are replays of the same ones. None has bypasses.",
            [Grid.of(traffic, _COST_COLUMNS)] if status["cost"] else [],
        ),
        Section("Certificates", "A renewed file is taken up within a minute.", _certificates(status)),
        Section("Managers", "Each knows its peers' copies and prices from their messages.", _managers(status)),
        Section("Agreement on pins", "The last one that each cache had a part in.", _agreements(status)),
        Section("Generations", "One that is not applied is a preview.", [Grid.of(generations, _GENERATION_COLUMNS)]),
    ]
    current = int(((caches["generation"] == status["generation"]) & (caches["state"] != "silent")).sum())
    running = f"generation {status['generation']}, by {status['strategy']}"
    headline = (
        f"{current} of {units.count(len(caches), 'cache')} run {running}. Version {status['version']} is applied."
    )
    shown = [section for section in sections if section.parts]
    return render(Report("Status", headline, _notes(status), _figures(status, traffic), shown))


def _disks(status: dict[str, Any]) -> list[Grid]:
    rows = [{"name": name, **disk} for name, row in status["caches"].items() for disk in row["disks"]]
    table = pl.DataFrame(rows, infer_schema_length=None)
    return [Grid.of(table, _DISK_COLUMNS, pl.col("state") != "ok")] if rows else []


def _certificates(status: dict[str, Any]) -> list[Grid]:
    rows = [{"whose": host, **certificate} for host, certificate in status["certificates"].items()]
    own = {f"the cache {name}": row["certificate_expires"] for name, row in status["caches"].items()}
    own["the controller"] = status["certificate_expires"]
    rows += [{"whose": whose, "expires": expires, "problem": None} for whose, expires in own.items() if expires]
    table = pl.DataFrame(rows, infer_schema_length=None)
    return [Grid.of(table.sort("expires"), _CERTIFICATE_COLUMNS, pl.col("problem").is_not_null())] if rows else []


def _responses(status: dict[str, Any]) -> list[Grid]:
    rows = [
        {"cache": name, "host": host}
        | {key: _listed(own[key]) for key in ("responses", "origin_responses", "unstored")}
        for name, row in status["caches"].items()
        for host, own in row["tenants"].items()
        if own["responses"] or own["origin_responses"]
    ]
    return [Grid.of(pl.DataFrame(rows, infer_schema_length=None), _RESPONSE_COLUMNS)] if rows else []


def _listed(counts: dict[str, int]) -> str | None:
    return " · ".join(f"{kind}: {count:,}" for kind, count in sorted(counts.items()) if count) or None


def _managers(status: dict[str, Any]) -> list[Grid]:
    rows = [{"name": name, **row["manager"]} for name, row in status["caches"].items() if row["manager"]]
    return [Grid.of(pl.DataFrame(rows), _MANAGER_COLUMNS, pl.col("peers") < pl.col("peers_expected"))] if rows else []


def _agreements(status: dict[str, Any]) -> list[Grid]:
    rows = [
        own | {"name": name, "left_out": ", ".join(own["left_out"])}
        for name, row in status["caches"].items()
        if (own := row["agreement"])
    ]
    return [Grid.of(pl.DataFrame(rows), _AGREEMENT_COLUMNS, pl.col("left_out") != "")] if rows else []


def _notes(status: dict[str, Any]) -> list[str]:
    notes = [*filter(None, [status["problem"]]), *status["warnings"]]
    if (purges := status["purges"])["oldest_seconds"] > _SLOW_PURGE:
        oldest = units.duration(purges["oldest_seconds"])
        notes.append(
            f"Some cache has yet to confirm {units.count(purges['waiting'], 'purge')}, sent up to {oldest} ago."
        )
    if status["next_strategy"] != status["strategy"]:
        notes.append(f"The scenario's strategy is now {status['next_strategy']}, from the next plan that is applied.")
    if trial := status["trial"]:
        notes.append(f"Version {trial['version']} is on trial at {', '.join(trial['first'])}.")
    if status["waiting"]:
        more = " And more." * (len(status["waiting"]) > _CHANGES_SHOWN)
        notes.append(
            f"The files have edits that wait for a reload: {' '.join(status['waiting'][:_CHANGES_SHOWN])}{more}"
        )
    names_by_warning: dict[str, list[str]] = {}
    for name, row in status["caches"].items():
        for warning in row["warnings"]:
            names_by_warning.setdefault(warning, []).append(name)
    return notes + [f"{', '.join(names)}: {warning}" for warning, names in names_by_warning.items()]


def _traffic_rows(status: dict[str, Any]) -> list[dict[str, Any]]:
    """The busiest come first, since the page shows only so many."""
    rows = [
        {
            "cache": name,
            "host": host,
            **own["bytes"],
            "filled": sum(own["fill_bytes"].values()),
            "bypass_bytes": own["bypass_bytes"],
            "reasons": ", ".join(f"{reason} {count:,}" for reason, count in own["bypasses"].items()) or None,
            "errors": own["errors"],
            **(own["cost"] or {}),
        }
        for name, row in status["caches"].items()
        for host, own in row["tenants"].items()
    ]
    return sorted(rows, key=lambda row: -sum(row[source] for source in _SOURCE_NAMES))


def _figures(status: dict[str, Any], traffic: pl.DataFrame) -> list[Figure]:
    own, peers, origin, bypassed = traffic.select(pl.col(*SOURCES, "bypass_bytes").sum()).row(0)
    figures = []
    cost = status["cost"]
    if sent := own + peers + origin + bypassed:
        figures.append(
            Figure("Served from inside the network", units.percent((own + peers) / sent), f"of {_size(sent)}")
        )
    if cost and cost["lru"]:
        predicted = f"{cost['predicted'] / cost['lru'] - 1:+.1%} was predicted; fills included"
        figures.append(Figure("Cost against lru", f"{cost['realised'] / cost['lru'] - 1:+.1%}", predicted))
    return figures


def _charts(controller: Controller) -> list[Chart]:
    usage = priced(controller.store.usage(controller.clock() - WEEK), controller.deployment)
    sent = usage.filter(pl.col("kind").is_in(["served", "bypass"]))
    charts = []
    if len(sent):
        by_source = {
            name: pl.col("bytes").filter(pl.col("source") == source).sum() for source, name in _SOURCE_NAMES.items()
        }
        charts.append(_hourly("Traffic", Axis("Sent in the hour", _size), sent.group_by("hour").agg(**by_source)))
    if controller.savings is not None:
        by_kind = {_COST_NAMES[key]: pl.col(key).sum() for key in COSTS}
        costs = controller.savings.timeline.group_by(pl.col("start").alias("hour")).agg(**by_kind)
        charts.append(_hourly("Cost, with fills", Axis("Cost of the hour"), costs))
    return charts


def _hourly(title: str, y: Axis, table: pl.DataFrame) -> Chart:
    """A line for each column but `hour`. An hour with no row had no traffic."""
    first = np.min(table["hour"].to_numpy())
    last = np.max(table["hour"].to_numpy())
    hours = pl.DataFrame({"hour": np.arange(min(first, last - HOUR), last + 1, HOUR)})
    table = hours.join(table, "hour", "left").fill_null(0).sort("hour")
    lines = [Line(name, table["hour"], table[name], dashed=name == "Predicted") for name in table.columns[1:]]
    return Chart.of(title, time_axis(HOUR if last - first < 3 * DAY else DAY), y, lines)
