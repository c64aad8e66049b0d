"""Making a generation: the replay's own forecast-and-plan step, on the reported demand."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from cachewright.control.controller.history.inputs import is_fit, read_sample, read_summary
from cachewright.control.controller.history.kept import NO_HISTORY, History
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.inventory.managers import reactive_share_of
from cachewright.control.controller.plans.releases import Release
from cachewright.control.protocol.fields import Message
from cachewright.control.protocol.orders import pools_by_host
from cachewright.errors import some
from cachewright.forecast.busy_hour import peak_factor
from cachewright.model.arrays import ORIGIN, Floats, Ints, ratio, totals
from cachewright.model.naming import title_of
from cachewright.model.notices import Notices
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.model.trace import by_item
from cachewright.planning.fills import FillLimits, Wanted, schedule_fills
from cachewright.planning.split import Split
from cachewright.planning.step import Plan
from cachewright.scenario.replay_setup import prepare
from cachewright.scenario.timed_inputs import TimedInputs
from cachewright.simulation.engine.setup import Setup
from cachewright.simulation.run import Advice, advise, advise_by_sample

_ONLY_RELEASES = "Cooperating caches keep files as they pass, and pin only announced releases."
_NO_GAIN = "{} found no pin that would save more than it costs to load."
_UNFIT = "The sample of URLs is too small for these caches, so {} keeps the settings that it starts with."


class Title(Message):
    name: str
    item: str
    urls: tuple[str, ...]
    size: float
    sources: dict[str, str | None]  # Each cache that pins it → the cache that it is to load from, or the origin.
    servers: dict[str, str | None] = Field(default_factory=dict)  # Under limits: a cache → whom it asks, or the origin.


class Generation(Message):
    """Caches and tenants go by name, so that it outlives changes to the scenario."""

    titles: tuple[Title, ...] = ()  # The most requested first.
    reactive: dict[str, dict[str, float]]  # Cache → host → the space of that host's pool.
    leases: dict[str, float] = Field(default_factory=dict)  # By host: those that the space was divided by.
    reactive_share: float = 1.0
    from_reactive: bool = False
    notices: tuple[str, ...] = ()
    strategy: str | None = None  # That made it.
    why_no_pins: str = ""
    cooperative: bool = False  # Whether managers run the reactive part.
    tolls: dict[str, float] = Field(default_factory=dict)  # Per byte, by the name of a link's direction or a cache.


def all_reactive(deployment: Deployment, why: str = "No plan has been applied yet.") -> Generation:
    space = Split(deployment.problem).reactive(float(deployment.strategy != "none"))
    return Generation(
        reactive=_by_name(deployment.problem, space),
        leases=_binding_leases(deployment.problem),
        strategy=deployment.strategy,
        why_no_pins=why,
        cooperative=deployment.strategy in ("cooperative", "auto"),
    )


def plan_generation(
    deployment: Deployment,
    history: History,
    releases: Sequence[Release],
    held: Mapping[int, Collection[str]],
    drained: Collection[int],
    now: float | None,
    unpinnable: Collection[str] = (),
) -> Generation:
    """With no `now`, it is for the end of the scenario's logs."""
    if deployment.settings.planner == "managers":
        return _left_to_managers(deployment)
    if deployment.strategy in ("lru", "edge-lru", "none"):
        return all_reactive(deployment, f"The strategy {deployment.strategy} pins nothing.")
    limited = deployment.settings.max_utilisation is not None
    only_releases = deployment.strategy == "cooperative" and not limited
    if only_releases and not (releases or deployment.settings.releases):
        return all_reactive(deployment, _ONLY_RELEASES)
    sample, summary = history.sample, history.summary
    timed = _read(deployment, history, releases)
    if timed is None:
        return all_reactive(deployment, "No demand had been reported when this plan was made.")
    if only_releases and not len(timed.releases.item):  # None has a known size.
        return all_reactive(deployment, _ONLY_RELEASES)
    now = float(np.nextafter(timed.past.trace.last, np.inf)) if now is None else now
    setup, names = _setup(deployment, timed, drained, unpinnable, now)
    pinned = _placement(held, names, timed.past.trace.urls.item)
    warnings = [text for level, text in timed.inputs.notices if level == "warning"]
    if summary is None:
        advice = advise(setup, deployment.strategy, now, pinned)
    else:
        shadowed = None
        learns = deployment.strategy == "auto" or (deployment.strategy == "cooperative" and limited)
        if limited and setup.choices.peak_factor is None:  # Sums have no hours.
            hourly = read_sample(deployment, sample, releases).past.trace if len(sample.requests) else None
            factor = 1.0 if hourly is None else peak_factor(hourly, now)
            setup = replace(setup, choices=replace(setup.choices, peak_factor=factor))
        if learns or deployment.settings.reactive_share == "adaptive":
            if len(sample.requests) and is_fit(sample, thin := read_sample(deployment, sample, releases)):
                shadowed = _setup(deployment, thin, drained, unpinnable, now)[0]
            else:
                warnings.append(_UNFIT.format(deployment.strategy))
        advice = advise_by_sample(setup, shadowed, deployment.strategy, now, pinned)
    warnings += (
        [f"The forecast wants {advice.shortfall} of history, and uses what there is."] if advice.shortfall else []
    )
    if unpinnable:
        warnings.append(
            f"These titles are left out of the plan, since no file of them can be pinned: {some(unpinnable)}."
        )
    return Generation(
        titles=tuple(_titles(setup, timed, names, advice, pinned)),
        reactive=_by_name(setup.problem, advice.reactive),
        leases=_binding_leases(setup.problem),
        reactive_share=advice.tactic.reactive_share,
        from_reactive="reactive" in advice.tactic.fill_from,
        notices=tuple(warnings),
        cooperative=advice.tactic.keeping == "cooperative",
        strategy=deployment.strategy,
        why_no_pins=_ONLY_RELEASES if deployment.strategy == "cooperative" else _NO_GAIN.format(deployment.strategy),
        tolls=_tolls(setup.problem, advice.plan),
    )


def _tolls(problem: Problem, plan: Plan) -> dict[str, float]:
    if problem.bandwidth is None or plan.tolls is None:
        return {}
    tolls = plan.tolls[problem.bandwidth.port].tolist()
    return {name: toll for name, toll in zip(problem.bandwidth.names, tolls, strict=True) if toll}


def _servers(problem: Problem, plan: Plan) -> dict[int, dict[str, str | None]]:
    """By item. nginx routes a title one way, so the plan's shares are rounded."""
    costs, servers = problem.costs, dict[int, dict[str, str | None]]()
    for item, site, server in () if plan.shares is None else plan.shares.rounded():
        if server != costs.home[site]:
            servers.setdefault(item, {})[costs.nodes[costs.home[site]]] = (
                None if server == ORIGIN else costs.nodes[server]
            )
    return servers


def _read(deployment: Deployment, history: History, releases: Sequence[Release]) -> TimedInputs | None:
    """What the forecast and the plan are made from; None if there is no demand."""
    if history.summary is not None and len(history.summary.activity):
        timed = read_summary(deployment, history.summary, releases)
        return timed if len(timed.past.trace) else None
    sample = history.sample if history.summary is None else NO_HISTORY.sample
    return read_sample(deployment, sample, releases) if len(sample.requests) or deployment.settings.logs else None


def _setup(
    deployment: Deployment, timed: TimedInputs, drained: Collection[int], unpinnable: Collection[str], now: float
) -> tuple[Setup, list[str | None]]:
    """With each URL's title, or None if it can't have one."""
    settings, problem = timed.inputs.settings, timed.inputs.problem
    hosts = deployment.hosts
    names = [title_of(url, settings.key) if url and url.partition("/")[0] in hosts else None for url in timed.urls]
    refused = [name is None or name in unpinnable for name in names]
    pinnable = problem.catalogue.pinnable & (totals(timed.past.trace.urls.item, refused, len(problem.catalogue)) == 0)
    problem = replace(
        problem,
        catalogue=replace(problem.catalogue, pinnable=pinnable),
        capacity=np.where(np.isin(np.arange(len(problem.capacity)), list(drained)), 0, problem.capacity),
    )
    timed = replace(timed, inputs=replace(timed.inputs, problem=problem))
    return replace(prepare(timed, settings.model_copy(update={"warmup": 0.0}), Notices()), counted_from=now), names


def fitted(generation: Generation, deployment: Deployment, drained: Collection[str]) -> Generation:
    """For the caches as they are now: one that is new is all reactive, and one that has shrunk keeps its best pins."""
    problem, reactive, pin_room = deployment.problem, dict(generation.reactive), {}
    pools = pools_by_host(deployment.tenants)
    pinned = Counter[str]()
    for title in generation.titles:
        pinned.update(dict.fromkeys(title.sources, title.size))
    unplanned = all_reactive(deployment).reactive
    have_leases_changed = generation.leases != _binding_leases(problem)
    for name, spaces in unplanned.items():
        if name not in reactive:
            reactive |= {} if name in drained else {name: spaces}
            continue
        capacity = problem.capacity[problem.costs.nodes.index(name)]
        if have_leases_changed:
            share = _reactive_share_at(generation, name, capacity)
            reactive[name] = {host: space * share for host, space in spaces.items()}
        by_pool = {pools[host]: space for host, space in reactive[name].items() if host in pools}
        used = sum(by_pool.values()) + pinned[name]
        if used > capacity * (1 + 1e-9):
            reactive[name] = {host: space * capacity / used for host, space in reactive[name].items()}
            pin_room[name] = pinned[name] * capacity / used
    for name in generation.reactive.keys() - unplanned.keys():
        del reactive[name]
        pin_room[name] = -1
    titles = _within(generation.titles, pin_room) if pin_room else generation.titles
    return generation.model_copy(update={"reactive": reactive, "titles": tuple(titles)})


def _reactive_share_at(generation: Generation, cache: str, capacity: float) -> float:
    """It is more than the generation's share where the reactive part was also given what the pins left."""
    space = sum(set(generation.reactive[cache].values()))  # Each host of the shared pool is listed with all of it.
    return min(max(generation.reactive_share, space / capacity), 1.0) if space else 0.0


def _binding_leases(problem: Problem) -> dict[str, float]:
    split = Split(problem)
    shared_pool = len(split.entitled) - 1
    pools = zip(problem.catalogue.tenants, split.pool.tolist(), strict=True)
    return {host: float(split.entitled[pool]) for host, pool in pools if pool != shared_pool}


def _left_to_managers(deployment: Deployment) -> Generation:
    """It only divides the space. Its new number tells the managers to agree."""
    share = reactive_share_of(deployment.settings)
    return Generation(
        reactive=_by_name(deployment.problem, Split(deployment.problem).reactive(share)),
        leases=_binding_leases(deployment.problem),
        reactive_share=share,
        from_reactive="reactive" in deployment.settings.fill_from,
        strategy=deployment.strategy,
    )


def _within(titles: Sequence[Title], room: dict[str, float]) -> Iterator[Title]:
    for title in titles:
        sources = {name: source for name, source in title.sources.items() if title.size <= room.get(name, np.inf)}
        for name in sources.keys() & room.keys():
            room[name] -= title.size
        yield title.model_copy(update={"sources": sources})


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
    plan, known, problem, urls = advice.plan.placement, advice.outlook.known, setup.problem, setup.trace.urls
    new, lasting = plan - pinned, ~urls.item_expires & ("peer" in advice.tactic.fill_from)
    wanted = Wanted(new.node, new.item, known.size[new.item], lasting[new.item])
    fills = schedule_fills(wanted, plan - new, problem.costs, setup.between, FillLimits(), (0, 1), np.inf)[0]
    source = dict(zip(zip(fills.node.tolist(), fills.item.tolist(), strict=True), fills.source.tolist(), strict=True))
    sources: dict[int, dict[str, str | None]] = {}
    for node, item in zip(plan.node.tolist(), plan.item.tolist(), strict=True):
        peer = source.get((node, item), ORIGIN)
        sources.setdefault(item, {})[problem.costs.nodes[node]] = None if peer == ORIGIN else problem.costs.nodes[peer]
    popularity, titles = ratio(by_item(advice.outlook.traffic), known.size), []
    servers = _servers(problem, advice.plan)
    for item in sorted(sources, key=lambda item: -popularity[item]):
        by_title: dict[str, list[int]] = {}
        first = int(urls.start[item])
        spelled = timed.urls[first : known.end[item]].to_list()
        for url in range(first, known.end[item]):
            by_title.setdefault(str(names[url]), []).append(url)
        titles += [
            Title(
                name=name,
                item=problem.catalogue.items[item],
                urls=tuple(spelled[url - first] for url in own),
                size=urls.size[own].sum(),
                sources=sources[item],
                servers=servers.get(item, {}),
            )
            for name, own in by_title.items()
        ]
    return titles
