import numpy as np
import polars as pl
import pytest
from scipy.sparse import csr_array

import cachewright
from cachewright import InputError, build_problem, evaluate, plan

ARRAYS = {"cost": [[0, 2], [2, 0]], "origin_cost": 5, "requests": [[4, 1], [3, 2]], "capacity": 1}


def test_every_public_name_loads():
    assert all(getattr(cachewright, name).__name__ == name for name in cachewright.__all__)


def test_from_arrays_to_files():
    problem = build_problem(**ARRAYS | {"requests": csr_array(ARRAYS["requests"])})
    result = plan(problem, "greedy")
    assert (result.placement.rows(), result.cost) == ([("0", "0"), ("1", "1")], 3 * 2 + 1 * 2)
    result.save("out")
    assert evaluate(problem, "out/placement.csv").cost == evaluate(problem, result).cost == 8
    assert evaluate(problem, pl.DataFrame({"node": [1], "item": [0]})).cost == 4 * 2 + 3 * 5


@pytest.mark.parametrize(
    "change",
    [
        {"cost": [[0, -1], [1, 0]]},
        {"cost": [[0, 1]]},
        {"requests": [[np.nan, 1], [1, 1]]},
        {"capacity": [1, 2, 3]},
        {"origin_cost": np.inf},
        {"size": "large"},
        {"tenant": ["a"]},
        {"leases": {"nobody": 1}},
        {"previous": [[1]]},
    ],
)
def test_bad_arrays(change):
    with pytest.raises(InputError):
        build_problem(**ARRAYS | change)
