"""The titles that are left out of the plans, since a cache has found that it can't pin them."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from cachewright.model.clock import HOUR, WEEK


class Bar(NamedTuple):
    until: float
    length: float


def renew_bars(stored: Mapping[str, Sequence[float]], refused: Collection[str], now: float) -> dict[str, Bar]:
    """Bar each refused title: for an hour at first, since its fault may pass, and each further time twice as long."""
    remembered = {title: Bar(*bar) for title, bar in stored.items()}
    bars = {title: bar for title, bar in remembered.items() if now < bar.until + WEEK}
    for title in refused:
        earlier = bars.get(title)
        if earlier is None or earlier.until <= now:
            length = HOUR if earlier is None else min(2 * earlier.length, WEEK)
            bars[title] = Bar(now + length, length)
    return bars
