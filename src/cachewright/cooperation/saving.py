"""Named tuples of arrays ↔ one flat mapping, such as `numpy.savez` writes."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cachewright.errors import InputError

Arrays = Mapping[str, NDArray[Any]]
Nested = TypeVar("Nested")


def flattened(nested: Any, name: str) -> dict[str, NDArray[Any]]:
    if isinstance(nested, np.ndarray):
        return {name: nested}
    return {
        key: array
        for field, part in nested._asdict().items()
        for key, array in flattened(part, f"{name}.{field}").items()
    }


def restored(like: Nested, name: str, arrays: Arrays) -> Nested:
    """Rebuild nested tuples of the same types as `like`."""
    model: Any = like
    if isinstance(model, np.ndarray):
        array: Any = np.array(arrays[name]) if name in arrays else None
        if array is None or (array.dtype, array.ndim) != (model.dtype, model.ndim):
            raise InputError(f"The saved manager's {name} is missing, or of another version. Start without it.")
        found: Nested = array
    else:
        found = model._make(restored(part, f"{name}.{field}", arrays) for field, part in model._asdict().items())
    return found
