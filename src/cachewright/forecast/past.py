"""What every forecast is made from, and the steps that forecasts share."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from cachewright.forecast.coverage import Coverage
from cachewright.model.arrays import Floats, ratio
from cachewright.model.trace import Trace, by_item

_DENSE_ROWS = 2_000_000  # Only the most requested items get a row for every site, up to this many rows.


@dataclass(frozen=True, eq=False)
class Past:
    trace: Trace
    coverage: Coverage
    horizon: float  # The length of the period to forecast.
    history: float | None = None  # How far to look back; None for the forecast's own default.


class Expected(NamedTuple):
    traffic: csr_array  # Bytes by [item, site].
    shortfall: str = ""  # The history that was wanted and not there.


class Forecast(Protocol):
    def at(self, now: float) -> Expected:
        """For the horizon that starts `now`, from requests before it. Each call has a later `now` than the last."""


class Fading:
    """Traffic by [item, site] in which a request counts half after each half-life."""

    def __init__(self, trace: Trace, half_life: float) -> None:
        self._trace, self._half_life, self._until = trace, half_life, trace.first
        self.traffic: csr_array = csr_array((trace.urls.item_count, trace.site_count))

    def advance(self, now: float) -> None:
        faded = self.traffic * float(np.exp2((self._until - now) / self._half_life))
        self.traffic, self._until = faded + self._trace.traffic(self._until, now, self._half_life), now


def scale_sites(traffic: csr_array, factor: Floats) -> csr_array:
    return csr_array((traffic.data * factor[traffic.indices], traffic.indices, traffic.indptr), shape=traffic.shape)


def spread(level: Floats, size: Floats, seen: csr_array, site_share: Floats, trust: Floats) -> csr_array:
    """Divide each item's `level` of traffic among the sites: the share `trust` as `seen`, the rest by `site_share`."""
    sites, wanted = np.flatnonzero(site_share), np.flatnonzero(level)
    seen_total = by_item(seen)
    trust = np.where(seen_total > 0, trust, 0.0)
    ranked = wanted[np.argsort(-ratio(level[wanted], size[wanted]), kind="stable")]
    most = _DENSE_ROWS // max(len(sites), 1)
    trust[ranked[most:]] = 1.0
    dense = np.sort(ranked[:most])
    factor = np.repeat(ratio(level * trust, seen_total), np.diff(seen.indptr))
    as_seen = csr_array((seen.data * factor, seen.indices, seen.indptr), shape=seen.shape)
    pooled = np.outer((level * (1 - trust))[dense], site_share[sites]).ravel()
    rows = np.repeat(dense, len(sites)), np.tile(sites, len(dense))
    return csr_array(as_seen + csr_array((pooled, rows), shape=seen.shape))
