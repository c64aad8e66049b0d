"""Claeys et al.'s measure of a forecast (§3.3)."""

import numpy as np

from cachewright.model.arrays import Floats, ratio


def accuracy(expected: Floats, actual: Floats, size: Floats, space: float) -> float:
    """The requests for the items expected to be most requested ÷ those for the items that were; NaN without any.

    `expected` and `actual` are bytes by item. Both lists are as many items as the expected ones that fit in `space`.
    """
    requests, wanted = ratio(actual, size), np.flatnonzero(expected)
    ranked = wanted[np.argsort(-ratio(expected[wanted], size[wanted]), kind="stable")]
    count = int(np.searchsorted(np.cumsum(size[ranked]), space, side="right"))
    if count == len(ranked) and count:  # Space is left, which a better forecast would have used.
        count = int(space / size[ranked].mean())
    best = np.sort(requests[requests > 0])[::-1][:count].sum()
    return float(requests[ranked[:count]].sum() / best) if best else np.nan
