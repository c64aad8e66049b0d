"""What is multicast."""

from typing import NamedTuple


class Multicast(NamedTuple):
    catchment: float = 0.0  # τ: requests within this long of a group's first are answered together.
    vod: bool = True
    live: bool = True  # Items that may not be pinned.
    fills: bool = True
