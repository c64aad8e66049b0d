"""What a placement asks of the network: Al-Naday et al. §VI."""

import numpy as np
import polars as pl

from cachewright.evaluation.scores import Evaluation
from cachewright.model.arrays import Floats, ratio, totals
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.routing.mapping import MAPPINGS, remapped
from cachewright.routing.selection import Served, select_servers


def distance_shares(distance: Floats, weight: Floats) -> pl.DataFrame:
    """Each distance that occurs, and the share of the weight that travels no further."""
    values, which = np.unique(distance, return_inverse=True)
    return pl.DataFrame(
        {"distance": values, "share": ratio(np.cumsum(totals(which, weight, len(values))), weight.sum())}
    )


def path_lengths(served: Served) -> pl.DataFrame:
    return distance_shares(served.distance, served.problem.demand.requests)


def compare_mappings(problem: Problem, placement: Placement) -> pl.DataFrame | None:
    """Score the placement with the requests mapped in each way. None if the network knows only anycast."""
    network = problem.network
    if network is None or (network.entry is None and network.resolver is None):
        return None
    rows = []
    for mapping in MAPPINGS[: 2 if network.resolver is None else 3]:
        mapped = remapped(problem.without_bandwidth(), mapping)
        scores, demand = Evaluation(mapped, placement), problem.demand
        at_once = demand.requests[select_servers(mapped, placement)[1] == 0].sum()
        rows.append(
            {
                "mapping": mapping,
                "cost": scores.cost,
                "hit_ratio": scores.hit_ratio,
                "mean_distance": scores.mean_distance,
                "local_share": float(ratio(at_once, demand.requests.sum())),
                "link_traffic": float(scores.by_link["load"].sum()),
            }
        )
    return pl.DataFrame(rows)
