"""The keys `max_utilisation` and `peak_factor`."""

from dataclasses import replace

import numpy as np

from cachewright.errors import InputError, some
from cachewright.model import units
from cachewright.model.bandwidth import Bandwidth
from cachewright.model.notices import Notices
from cachewright.model.problem import Problem
from cachewright.scenario.demand import Traffic


def with_bandwidth(
    problem: Problem, max_utilisation: float | None, peak_factor: float | None, traffic: Traffic, notices: Notices
) -> Problem:
    if max_utilisation is None:
        if peak_factor is not None:
            notices.warn("peak_factor is not used: it belongs to max_utilisation, which is not set.")
        return problem
    if problem.network is None:
        raise InputError("max_utilisation needs paths, and costs has none. Remove it, or give a topology instead.")
    if problem.period is None:
        raise InputError("max_utilisation needs the rate of requests. Set period to the time that the demand covers.")
    if not traffic.sized:
        notices.warn("No sizes are known, so max_utilisation takes each item as 1 byte. List sizes in `items`.")
    peak_factor = peak_factor or traffic.peak_factor or 1.0
    problem = replace(problem, max_utilisation=max_utilisation, peak_factor=peak_factor)
    assert problem.bandwidth is not None
    _review(problem.bandwidth, notices)
    return problem


def note_peak_factor(problem: Problem, given: float | None, traffic: Traffic, notices: Notices) -> None:
    if problem.max_utilisation is not None and given is None:
        basis = "the logs' busiest hour has" if traffic.peak_factor else "the busy hour is taken to have"
        notices.note(f"peak_factor is not set: {basis} {units.number(problem.peak_factor)} times the mean rate.")


def _review(bandwidth: Bandwidth, notices: Notices) -> None:
    topology = bandwidth.topology
    names = np.array(topology.link_names)
    if (topology.link_capacity == 0).any():
        raise InputError(f"These links have a capacity of 0: {some(names[topology.link_capacity == 0])}. Correct it.")
    if not len(bandwidth):
        raise InputError(
            "max_utilisation is set, but no link has a capacity and no cache has an egress. Add a capacity column to "
            "the topology, or an egress column to nodes, with rates such as 10Gbps."
        )
    if 0 < (unknown := np.isnan(topology.link_capacity)).sum() < len(unknown):
        notices.note(f"These links have no capacity, and so no limit: {some(names[unknown])}.")
