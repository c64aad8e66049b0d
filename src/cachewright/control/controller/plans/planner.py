"""Making a generation: the replay's own forecast-and-plan step, on the reported demand."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cachewright.control.controller.history.inputs import is_fit, read_sample, read_summary
from cachewright.control.controller.history.kept import NO_HISTORY, History
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.inventory.managers import reactive_share_of
from cachewright.control.controller.plans.generation import Generation, Title, all_reactive, space_by_name
from cachewright.control.controller.plans.releases import Release
from cachewright.errors import some
from cachewright.forecast.busy_hour import peak_factor
from cachewright.model.arrays import ORIGIN, Ints, ratio, totals
from cachewright.model.naming import title_of
from cachewright.model.notices import Notices
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.model.tenant import host_of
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
    if not deployment.traits.can_pin:
        return all_reactive(deployment, f"The strategy {deployment.strategy} pins nothing.")
    limited = deployment.settings.max_utilisation is not None
    only_releases = deployment.traits.pins_only_releases and not limited
    if only_releases and not (releases or deployment.settings.releases):
        return all_reactive(deployment, _ONLY_RELEASES)
    sample = history.sample
    summary = history.summary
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
        learns = deployment.traits.has_shadows or (deployment.traits.pins_only_releases and limited)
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
        reactive=space_by_name(setup.problem, advice.reactive),
        leases=deployment.binding_leases,
        reactive_share=advice.tactic.reactive_share,
        from_reactive="reactive" in advice.tactic.fill_from,
        notices=tuple(warnings),
        cooperative=advice.tactic.cooperates,
        strategy=deployment.strategy,
        why_no_pins=_ONLY_RELEASES if deployment.traits.pins_only_releases else _NO_GAIN.format(deployment.strategy),
        tolls=_tolls(setup.problem, advice.plan),
    )


def _tolls(problem: Problem, plan: Plan) -> dict[str, float]:
    if problem.bandwidth is None or plan.tolls is None:
        return {}
    tolls = plan.tolls[problem.bandwidth.port].tolist()
    return {name: toll for name, toll in zip(problem.bandwidth.names, tolls, strict=True) if toll}


def _servers(problem: Problem, plan: Plan) -> dict[int, dict[str, str | None]]:
    """By item. nginx routes a title one way, so the plan's shares are rounded."""
    costs = problem.costs
    servers = dict[int, dict[str, str | None]]()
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
    settings = timed.inputs.settings
    problem = timed.inputs.problem
    keys = deployment.naming.keys
    names = [title_of(url, keys) if url and host_of(url) in deployment.hosts else None for url in timed.urls]
    refused = [name is None or name in unpinnable for name in names]
    pinnable = problem.catalogue.pinnable & (totals(timed.past.trace.urls.item, refused, len(problem.catalogue)) == 0)
    problem = replace(
        problem,
        catalogue=replace(problem.catalogue, pinnable=pinnable),
        capacity=np.where(np.isin(np.arange(len(problem.capacity)), list(drained)), 0, problem.capacity),
    )
    timed = replace(timed, inputs=replace(timed.inputs, problem=problem))
    return replace(prepare(timed, settings, Notices(), warmup=0.0), counted_from=now), names


def _left_to_managers(deployment: Deployment) -> Generation:
    """It only divides the space. Its new number tells the managers to agree."""
    share = reactive_share_of(deployment.settings)
    return Generation(
        reactive=space_by_name(deployment.problem, Split(deployment.problem).reactive(share)),
        leases=deployment.binding_leases,
        reactive_share=share,
        from_reactive="reactive" in deployment.settings.fill_from,
        strategy=deployment.strategy,
    )


def _placement(held: Mapping[int, Collection[str]], names: list[str | None], item_of_url: Ints) -> Placement:
    item_of = dict(zip(names, item_of_url.tolist(), strict=True))
    copies = [(node, item_of[title]) for node, titles in held.items() for title in titles if title in item_of]
    return Placement.of([node for node, _ in copies], [item for _, item in copies])


def _titles(
    setup: Setup, timed: TimedInputs, names: list[str | None], advice: Advice, pinned: Placement
) -> list[Title]:
    plan = advice.plan.placement
    known = advice.outlook.known
    problem = setup.problem
    urls = setup.trace.urls
    new = plan - pinned
    lasting = ~urls.item_expires & ("peer" in advice.tactic.fill_from)
    wanted = Wanted(new.node, new.item, known.size[new.item], lasting[new.item])
    fills = schedule_fills(wanted, plan - new, problem.costs, setup.between, FillLimits(), (0, 1), np.inf)[0]
    source = dict(zip(zip(fills.node.tolist(), fills.item.tolist(), strict=True), fills.source.tolist(), strict=True))
    sources: dict[int, dict[str, str | None]] = {}
    for node, item in zip(plan.node.tolist(), plan.item.tolist(), strict=True):
        peer = source.get((node, item), ORIGIN)
        sources.setdefault(item, {})[problem.costs.nodes[node]] = None if peer == ORIGIN else problem.costs.nodes[peer]
    popularity = ratio(by_item(advice.outlook.traffic), known.size)
    titles = []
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
