"""A problem from arrays, for programs that have their own model of the network."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, issparse

from cachewright.errors import InputError, quote, suggest
from cachewright.model.arrays import NONE, Floats
from cachewright.model.costs import Costs, nearest_homes
from cachewright.model.demand import NO_TENANT, Catalogue, Demand
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem


def build_problem(
    *,
    cost: ArrayLike,
    origin_cost: ArrayLike,
    requests: ArrayLike,
    capacity: ArrayLike,
    size: ArrayLike = 1,
    tenant: Sequence[str] | None = None,
    leases: Mapping[str, float] | None = None,
    previous: ArrayLike | None = None,
    fill_cost: ArrayLike = 0,
    fill_budget: float = np.inf,
) -> Problem:
    """Sites, nodes and items are named by their indexes: "0", "1" and so on. One number stands for a whole vector.

    cost: [site, node]; infinite where a site can't use a node.
    origin_cost: from each site to the origin.
    requests: [site, item], dense or a SciPy sparse matrix.
    capacity: of each node.
    size, tenant: of each item.
    leases: the total space that a tenant may use.
    previous: [node, item], dense or sparse; not zero where the node holds the item now.
    fill_cost: the charge at each node for each unit of size that is newly loaded.
    fill_budget: the most that new copies may add up to.
    """
    serve, asked = _array("cost", cost), _matrix("requests", requests)
    if serve.ndim != 2 or serve.shape[0] != asked.shape[0]:
        raise InputError(
            f"cost has shape {serve.shape}; it needs a row for each of the {asked.shape[0]} rows of requests."
        )
    (sites, nodes), items = serve.shape, asked.shape[1]
    space, fill = _vector("capacity", capacity, nodes), _vector("fill_cost", fill_cost, nodes)
    home = nearest_homes(np.where(space > 0, serve, np.inf))
    origin = _vector("origin_cost", origin_cost, sites)
    costs = Costs(_names(sites), _names(nodes), serve, origin, fill, home, np.full(nodes, NONE))
    owners = [NO_TENANT] * items if tenant is None else [str(name) for name in tenant]
    tenants, owner = np.unique(np.array(owners, dtype=str), return_inverse=True)
    names = tuple(tenants.tolist()) or (NO_TENANT,)
    catalogue = Catalogue(_names(items), _vector("size", size, items), names, owner, np.ones(items, dtype=np.bool_))
    limits = {str(name): space for name, space in (leases or {}).items()}
    for name in limits.keys() - set(names):
        raise InputError(f"leases: no item has the tenant {quote(name)}. {suggest(name, names)}")
    held = coo_array((nodes, items)) if previous is None else _matrix("previous", previous)
    if held.shape != (nodes, items):
        raise InputError(f"previous has shape {held.shape}; it must have shape {(nodes, items)}, nodes by items.")
    demand = Demand.from_rows(items, asked.col.astype(np.int64), asked.row.astype(np.int64), asked.data)
    lease = _array("leases", [limits.get(name, np.inf) for name in names])
    return Problem(costs, catalogue, demand, space, lease, Placement.of(*held.nonzero()), 1.0, float(fill_budget))


def _names(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def _array(what: str, values: object) -> Floats:
    try:
        return np.array(values, dtype=np.float64)  # A copy, so that the caller can't change a problem.
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers ({error}).") from None


def _vector(what: str, values: ArrayLike, length: int) -> Floats:
    array = _array(what, values)
    if array.shape not in ((), (length,)):
        raise InputError(f"{what} has shape {array.shape}; it must be one number, or {length} of them.")
    return np.broadcast_to(array, length).copy()


def _matrix(what: str, values: object) -> coo_array:
    matrix: Any = values if issparse(values) else _array(what, values)
    if matrix.ndim != 2:
        raise InputError(f"{what} has shape {matrix.shape}; it must have two dimensions.")
    return coo_array(matrix, dtype=np.float64)
