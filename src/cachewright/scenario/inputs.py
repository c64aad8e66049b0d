"""Settings → the problem that they describe."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from cachewright.errors import InputError, quote, some
from cachewright.formats.frame import TableSource
from cachewright.formats.names import Names
from cachewright.formats.tables import read_table
from cachewright.model import units
from cachewright.model.arrays import Floats, ratio, totals
from cachewright.model.demand import NO_TENANT, Catalogue, Demand
from cachewright.model.notices import Notices
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.scenario.bandwidth import note_peak_factor, with_bandwidth
from cachewright.scenario.catalogue import item_indexes
from cachewright.scenario.demand import Traffic, read_traffic
from cachewright.scenario.hosts import Hosts
from cachewright.scenario.log_warnings import traffic as logged_traffic
from cachewright.scenario.network import Footprint, read_footprint
from cachewright.settings.model import Settings

_NO_COPIES = pl.DataFrame(schema={"node": pl.String, "item": pl.String})


@dataclass(frozen=True, eq=False)
class Inputs:
    """A problem, with what the reports need to know of where it came from."""

    problem: Problem
    settings: Settings
    notices: Notices
    traffic: Traffic
    # The `node` and `item` of previous copies that are no longer in the catalogue.
    forgotten: pl.DataFrame = field(default_factory=_NO_COPIES.clone)

    @classmethod
    def of(cls, problem: Problem) -> "Inputs":
        traffic = Traffic(problem.catalogue, problem.demand, sized=bool((problem.catalogue.size != 1).any()))
        return cls(problem, Settings(), Notices(), traffic)

    def summary(self) -> dict[str, Any]:
        """The `input` of summary.json."""
        problem, counts, urls = self.problem, self.traffic.counts, self.traffic.urls
        summary: dict[str, Any] = {
            "nodes": len(problem.costs.nodes),
            "links": 0 if problem.network is None else len(problem.network.topology.links),
            "sites": self.traffic.site_count or len(problem.demand.active_sites),
            "items": len(problem.catalogue),
        }
        if counts is not None and urls is not None:
            summary |= counts.summary(urls.select(logged_traffic(pl.col("whole")).sum()).item())
        return summary


def without_demand(catalogue: Catalogue | None = None) -> Traffic:
    none = np.zeros(0, dtype=np.int64)
    catalogue = catalogue or Catalogue([], np.zeros(0), (NO_TENANT,), none, np.zeros(0, dtype=np.bool_))
    return Traffic(catalogue, Demand.from_rows(len(catalogue), none, none, np.zeros(0)), sized=len(catalogue) > 0)


def read_inputs(settings: Settings) -> Inputs:
    notices = Notices()
    footprint = read_footprint(settings, notices)
    inputs = assemble(settings, footprint, read_traffic(settings, footprint, notices), notices)
    note_peak_factor(inputs.problem, settings.peak_factor, inputs.traffic, notices)
    return inputs


def assemble(
    settings: Settings, footprint: Footprint, traffic: Traffic, notices: Notices, period: float | None = None
) -> Inputs:
    """`period` is for when neither the settings nor the traffic give one."""
    catalogue = traffic.catalogue
    costs, capacity, network = footprint.sized(traffic.catalogue_size)
    previous, forgotten = Placement.of(), _NO_COPIES
    if settings.previous is not None:
        previous, forgotten = read_placement(settings.previous, footprint.nodes, catalogue)
    fill_weight = settings.fill_weight
    if fill_weight is None:
        fill_weight = 0.0 if settings.previous is None else 1.0
    period = settings.period or traffic.duration or period
    leases = _leases(settings, catalogue, traffic.catalogue_size)
    budget = np.inf if settings.fill_budget is None else settings.fill_budget.of(traffic.catalogue_size)
    problem = Problem(
        costs, catalogue, traffic.demand, capacity, leases, previous, fill_weight, budget, network, period
    )
    problem = with_bandwidth(problem, settings.max_utilisation, settings.peak_factor, traffic, notices)
    inputs = Inputs(problem, settings, notices, traffic, forgotten)
    _review(inputs, footprint)
    return inputs


def read_placement(source: TableSource, nodes: Names, catalogue: Catalogue) -> tuple[Placement, pl.DataFrame]:
    """The copies of known items, and a table of the others."""
    table = read_table(source, ["node", "item"])
    node, names = table.indexes("node", nodes), table.text("item")
    item = item_indexes(catalogue, names)
    unknown = pl.DataFrame({"node": pl.Series(nodes.names, dtype=pl.String).gather(node), "item": names}).filter(
        item < 0
    )
    return Placement.of(node[item >= 0], item[item >= 0]), unknown.unique(maintain_order=True)


def _leases(settings: Settings, catalogue: Catalogue, catalogue_size: float) -> Floats:
    leases = np.full(len(catalogue.tenants), np.inf)
    tenants = Names(catalogue.tenants, "tenant")
    if not settings.leases:
        return leases
    hosts = Hosts(settings)
    only_hosts = hosts.lease_names()
    for name, space in settings.leases.items():
        name = only_hosts.get(name.lower(), name)
        if (tenant := tenants.find(name)) is None or name == NO_TENANT:
            raise InputError(f"leases: {_why_no_tenant(name, catalogue, hosts)}")
        leases[tenant] = space.of(catalogue_size)
    return leases


def _why_no_tenant(name: str, catalogue: Catalogue, hosts: Hosts) -> str:
    owner = hosts.tenant_of.get(hosts.by_any_name.get(name.lower(), ""))
    if owner not in (None, name.lower()):
        return f"{quote(name)} is a host of the tenant {quote(owner)}. Give the lease that name."
    of_items = {item.partition("/")[0] for item in catalogue.items[:100_000] if "/" in item}
    candidates = (set(catalogue.tenants) | (of_items - hosts.tenant_of.keys())) - {NO_TENANT}
    why = Names(sorted(candidates), "tenant").explain(name) or f"{quote(name)} is the tenant of no item."
    return f"{why} An item's tenant is the one in `items` or `tenants`, or else its host."


def _review(inputs: Inputs, footprint: Footprint) -> None:
    problem, settings, notices = inputs.problem, inputs.settings, inputs.notices
    costs, size = problem.costs, problem.catalogue.size
    if problem.network is not None and len(cut_off := np.flatnonzero(~footprint.reaches_origin)):
        names = some(costs.sites[site] for site in cut_off)
        notices.note(f"{units.count(len(cut_off), 'node')} with no demand can't reach the origin: {names}.")
    if problem.network is None and problem.fill_weight:
        for node in np.flatnonzero(np.isinf(costs.fill) & (problem.capacity > 0)):
            raise InputError(
                f"{settings.costs} has no cost from {quote(costs.nodes[node])} to the origin, which prices its fills. "
                f"Add the row {costs.nodes[node]},origin,COST, or set fill_weight to 0."
            )
    if len(inputs.forgotten):
        notices.note(
            f"{settings.previous} holds {units.count(len(inputs.forgotten), 'copy', 'copies')} of items not in "
            f"the catalogue, such as {quote(inputs.forgotten['item'][0])}. They are to be removed."
        )
    volume = totals(problem.demand.item, problem.demand.requests, len(size)) * size
    if (urls := inputs.traffic.urls) is not None and inputs.traffic.counts is not None:
        volume = totals(
            urls["item_index"].to_numpy(), urls.select(logged_traffic(pl.col("whole"))).to_series(), len(size)
        )
    asked = volume > 0
    if asked.any() and size[asked].min() > problem.capacity.max(initial=0):
        notices.warn(
            f"No item fits in any cache: the smallest has size {units.number(size[asked].min())} and the largest cache "
            f"{units.number(problem.capacity.max(initial=0))}. Raise capacity."
        )
    elif (share := float(ratio(volume[size > problem.capacity.max(initial=0)].sum(), volume.sum()))) > 0.1:
        notices.warn(f"{units.percent(share, 0)} of the traffic is for items larger than any cache. Raise capacity.")
    if not inputs.traffic.sized and problem.capacity.max(initial=0) >= 1e9:
        notices.warn("Capacities look like bytes, but no sizes are known, so everything fits. List sizes in `items`.")
    if problem.network is not None and problem.period is None and (problem.network.topology.link_capacity > 0).any():
        notices.note("Links have capacities, but utilisation needs the time that the demand covers. Set period.")
