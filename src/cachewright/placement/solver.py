"""HiGHS, for the linear and integer programs."""

from typing import Any

import highspy


def new_solver() -> Any:
    """One that prints nothing. Its type stubs refuse arrays that it accepts, hence `Any`."""
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    solver.setOptionValue("output_flag", False)
    return solver
