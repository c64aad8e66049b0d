"""Making a generation: the replay's own forecast-and-plan step, on the reported demand."""

import tempfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from pydantic import Field

from cachewright.api.replaying import prepare
from cachewright.control.controller.deployment import Deployment
from cachewright.control.nginx.naming import title_of
from cachewright.control.protocol import Amount, Message, Moment, Url
from cachewright.io.catalogue import read_objects
from cachewright.io.frame import Frame
from cachewright.io.settings import Settings
from cachewright.io.tables import read_table
from cachewright.io.timed_inputs import TimedInputs, read_timed_inputs
from cachewright.io.times import SECOND, TimeReader
from cachewright.model.arrays import ORIGIN, Floats, Ints, ratio, totals
from cachewright.model.clock import WEEK
from cachewright.model.notices import Notices
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.model.trace import by_item
from cachewright.planning.fills import FillLimits, Wanted, schedule_fills
from cachewright.planning.split import Split
from cachewright.simulation.run import Advice, advise
from cachewright.simulation.setup import Setup

_ENOUGH = 4 * WEEK


class File(Message):
    url: Url
    size: Amount


class Release(Message):
    time: Moment = Field(description="Seconds since 1970.")
    files: tuple[File, ...] = Field(min_length=1, max_length=100_000)
    requests: Amount | None = Field(None, description="On its first day; by default as many as any item has.")


class Title(Message):
    name: str
    item: str
    urls: tuple[str, ...]
    size: float
    sources: dict[str, str | None]  # Each cache that pins it → the cache that it is to load from, or the origin.


class Generation(Message):
    """Caches and tenants go by name, so that it outlives changes to the scenario."""

    titles: tuple[Title, ...] = ()  # The most requested first.
    reactive: dict[str, dict[str, float]]  # Cache → host → the space of that host's pool.
    reactive_share: float = 1.0
    from_reactive: bool = False
    notices: tuple[str, ...] = ()


def all_reactive(deployment: Deployment) -> Generation:
    space = Split(deployment.problem).reactive(float(deployment.strategy != "none"))
    return Generation(reactive=_by_name(deployment.problem, space))


def plan_generation(
    deployment: Deployment,
    history: pl.DataFrame,
    releases: Sequence[Release],
    held: Mapping[int, Collection[str]],
    drained: Collection[int],
    now: float | None,
) -> Generation:
    """`history` is a trace. The scenario's own logs come before it, until it is long enough. `now` may be their end."""
    if deployment.strategy in ("lru", "edge-lru", "none") or not (len(history) or deployment.settings.logs):
        return all_reactive(deployment)
    with tempfile.TemporaryDirectory() as folder:
        history.write_parquet(path := Path(folder, "reported.parquet"))
        settings = _with_releases(deployment.settings, releases)
        if len(history) and np.ptp(history["time"].dt.epoch("s").to_numpy()) > _ENOUGH:
            settings = settings.model_copy(update={"logs": ()})
        timed = read_timed_inputs(settings, reported=path if len(history) else None)
    hosts, problem = {tenant.host for tenant in deployment.tenants}, timed.inputs.problem
    names = [title_of(url, settings.key) if url and url.partition("/")[0] in hosts else None for url in timed.urls]
    unnamed = totals(timed.past.trace.urls.item, [name is None for name in names], len(problem.catalogue)) > 0
    problem = replace(
        problem,
        catalogue=replace(problem.catalogue, pinnable=problem.catalogue.pinnable & ~unnamed),
        capacity=np.where(np.isin(np.arange(len(problem.capacity)), list(drained)), 0, problem.capacity),
    )
    timed = replace(timed, inputs=replace(timed.inputs, problem=problem))
    now = float(np.nextafter(timed.past.trace.last, np.inf)) if now is None else now
    setup = replace(prepare(timed, settings.model_copy(update={"warmup": 0.0}), Notices()), counted_from=now)
    pinned = _placement(held, names, timed.past.trace.urls.item)
    advice = advise(setup, deployment.strategy, now, pinned)
    warnings = [text for level, text in timed.inputs.notices if level == "warning"]
    warnings += (
        [f"The forecast wants {advice.shortfall} of history, and uses what there is."] if advice.shortfall else []
    )
    return Generation(
        titles=tuple(_titles(setup, timed, names, advice, pinned)),
        reactive=_by_name(problem, advice.reactive),
        reactive_share=advice.tactic.reactive_share,
        from_reactive="reactive" in advice.tactic.fill_from,
        notices=tuple(warnings),
    )


def _by_name(problem: Problem, space: Floats) -> dict[str, dict[str, float]]:
    pools = dict(zip(problem.catalogue.tenants, Split(problem).pool, strict=True))
    return {
        name: {host: float(space[node, pool]) for host, pool in pools.items() if host}
        for node, name in enumerate(problem.costs.nodes)
        if problem.capacity[node]
    }


def _placement(held: Mapping[int, Collection[str]], names: list[str | None], item_of_url: Ints) -> Placement:
    item_of = dict(zip(names, item_of_url.tolist(), strict=True))
    copies = [(node, item_of[title]) for node, titles in held.items() for title in titles if title in item_of]
    return Placement.of([node for node, _ in copies], [item for _, item in copies])


def _titles(
    setup: Setup, timed: TimedInputs, names: list[str | None], advice: Advice, pinned: Placement
) -> list[Title]:
    plan, known, problem, urls = advice.plan, advice.outlook.known, setup.problem, setup.trace.urls
    new, lasting = plan - pinned, ~urls.item_expires & ("peer" in advice.tactic.fill_from)
    wanted = Wanted(new.node, new.item, known.size[new.item], lasting[new.item])
    fills = schedule_fills(wanted, plan - new, problem.costs, setup.between, FillLimits(), (0, 1), np.inf)[0]
    source = dict(zip(zip(fills.node.tolist(), fills.item.tolist(), strict=True), fills.source.tolist(), strict=True))
    sources: dict[int, dict[str, str | None]] = {}
    for node, item in zip(plan.node.tolist(), plan.item.tolist(), strict=True):
        peer = source.get((node, item), ORIGIN)
        sources.setdefault(item, {})[problem.costs.nodes[node]] = None if peer == ORIGIN else problem.costs.nodes[peer]
    popularity, titles, spelled = ratio(by_item(advice.outlook.traffic), known.size), [], timed.urls.to_list()
    for item in sorted(sources, key=lambda item: -popularity[item]):
        by_title: dict[str, list[int]] = {}
        for url in range(urls.start[item], known.end[item]):
            by_title.setdefault(str(names[url]), []).append(url)
        titles += [
            Title(
                name=name,
                item=problem.catalogue.items[item],
                urls=tuple(spelled[url] for url in own),
                size=urls.size[own].sum(),
                sources=sources[item],
            )
            for name, own in by_title.items()
        ]
    return titles


def _with_releases(settings: Settings, releases: Sequence[Release]) -> Settings:
    if not releases:
        return settings
    files = [
        (file.url, title_of(file.url, settings.key) or file.url, file.size, release)
        for release in releases
        for file in release.files
    ]
    objects = pl.DataFrame([file[:3] for file in files], ["url", "item", "size"], orient="row")
    schema = {"item": pl.String, "time": pl.Float64, "requests": pl.Float64}
    rows = pl.DataFrame([(item, release.time, release.requests) for _, item, _, release in files], schema, orient="row")
    if settings.objects is not None:
        objects = pl.concat([read_objects(settings.objects), objects])
    if settings.releases is not None:
        table = read_table(settings.releases, ["item", "time"], ["requests"])
        listed = [table.text("item"), table.times("time", TimeReader()) / SECOND, table.numbers("requests", blank=True)]
        rows = pl.concat([pl.DataFrame(dict(zip(schema, listed, strict=True)), schema, nan_to_null=True), rows])
    tables = {
        "objects": objects.unique("url", keep="last", maintain_order=True),
        "releases": rows.unique(["item", "time"], keep="last", maintain_order=True),
    }
    return settings.model_copy(update={key: Frame(key, table) for key, table in tables.items()})
