"""Our forecast. It learns, from how its inputs would have predicted each past period, two things.

How long popularity lasts: an item's share of the traffic is a non-negative mix of moving averages, from short to
long, and a constant. Where the past says little, the constant takes over.

How far to trust geography: a site's share of an item is (its requests + κ × its share of all traffic) ÷ (all
requests + κ). So thin counts are pulled toward the network-wide mix, and thick ones speak for themselves.
"""

from collections import deque

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array

from cachewright.forecast.past import Expected, Fading, Past, scale_sites, spread
from cachewright.model import units
from cachewright.model.arrays import Floats, Ints, ratio, totals
from cachewright.model.trace import by_item, by_site

_HALF_LIVES = np.array([1 / 8, 1 / 2, 2, 8, 32])  # In horizons.
_MIDDLE = 2
_GEOGRAPHY = 8  # The half-life, in horizons, of who asks for what.
_PULLS = 4.0 ** np.arange(-2, 8)  # The values of κ to choose from.
_LEADS = 4  # A pin stays for several periods, so the mix is fitted to predict this many ahead.
_MEMORY = 30  # The half-life, in horizons, of what was learned.


class Pooled:
    def __init__(self, past: Past) -> None:
        self._past, self._until = past, past.trace.first
        self._half_lives = _HALF_LIVES * past.horizon
        self._popularity = np.zeros((len(_HALF_LIVES), past.trace.urls.item_count))
        self._geography = Fading(past.trace, _GEOGRAPHY * past.horizon)
        inputs = len(_HALF_LIVES) + 1
        self._gram, self._moments = np.zeros((inputs, inputs)), np.zeros(inputs)
        self._likelihood = np.zeros(len(_PULLS))
        self._size = np.zeros(past.trace.urls.item_count)
        self._earlier: deque[tuple[Ints, Floats]] = deque(maxlen=_LEADS)
        self.half_life = float(self._half_lives[_MIDDLE])  # A summary of the mix, for reports.

    def at(self, now: float) -> Expected:
        past, trace = self._past, self._past.trace
        while self._until < now:  # In steps that end at `now`, passing over silences.
            upcoming = trace.index(self._until)
            next_request = min(float(trace.time[upcoming]), now) if upcoming < len(trace) else now
            steps_left = max(np.ceil((now - next_request) / past.horizon - 1e-9) - 1, 0)
            self._advance(float(now - steps_left * past.horizon))
        seen, inputs = self._earlier[-1] if self._earlier else self._inputs()
        mix = self._mix()
        logged = past.coverage.logged(-np.inf, now, now, _GEOGRAPHY * past.horizon)[1]
        geography = self._geography.traffic
        volume = ratio(by_site(geography), logged) * past.horizon
        level = np.zeros(len(self._size))
        level[seen] = (inputs * mix[:, None]).sum(axis=0) * self._size[seen] * volume.sum()
        requests = ratio(by_item(geography), self._size)
        pull = _PULLS[self._likelihood.argmax()] if self._likelihood.any() else np.median(_PULLS)
        rates = scale_sites(geography, ratio(1, logged))
        traffic = spread(level, self._size, rates, ratio(volume, volume.sum()), requests / (requests + pull))
        wanted = 2 * past.horizon  # One period to predict from, and one to check against.
        return Expected(traffic, units.duration(wanted) if now - trace.first < wanted else "")

    def _inputs(self) -> tuple[Ints, Floats]:
        """The items seen so far, and [input, item]: their requests for each byte of all traffic."""
        seen = np.flatnonzero((self._popularity[-1] > 0) & (self._size > 0))
        sums, size = self._popularity[:, seen], self._size[seen]
        averages = ratio(sums, sums.sum(axis=1, keepdims=True)) / size
        return seen, np.vstack([averages, np.full(len(seen), ratio(1, size.sum()))])

    def _mix(self) -> Floats:
        mix = np.zeros(len(self._moments))
        mix[_MIDDLE] = 1.0
        if self._moments.any():
            ridge = 1e-6 * np.trace(self._gram) * np.eye(len(mix))  # Early on, the averages are all alike.
            root = np.linalg.cholesky(self._gram + ridge)
            mix = nnls(root.T, np.linalg.solve(root, self._moments), maxiter=1000)[0]
        if mix[:-1].any():
            self.half_life = float(np.exp(np.average(np.log(self._half_lives), weights=mix[:-1])))
        return mix

    def _advance(self, now: float) -> None:
        trace, elapsed = self._past.trace, now - self._until
        came = trace.traffic(self._until, now)
        if came.nnz:
            self._learn(came, float(np.exp2(-min(elapsed / self._past.horizon, 1) / _MEMORY)))
        self._popularity *= np.exp2(-elapsed / self._half_lives)[:, None]
        for rows in trace.rows(self._until, now):
            time, _, url, sent = trace.requests(rows)
            for sums, half_life in zip(self._popularity, self._half_lives, strict=True):
                sums += totals(trace.urls.item[url], sent * np.exp2((time - now) / half_life), len(sums))
        self._geography.advance(now)
        self._size, self._until = trace.urls.known_before(now).size, now
        self._earlier.append(self._inputs())

    def _learn(self, came: csr_array, fade: float) -> None:
        requests = ratio(by_item(came), self._size)
        self._gram, self._moments = fade * self._gram, fade * self._moments
        for seen, per_byte in self._earlier:
            inputs = per_byte * came.data.sum()
            # Least squares in bytes, with a count's variance taken to grow with the count.
            weighted = inputs * (self._size[seen] / (inputs.mean(axis=0) + 1))
            self._gram += np.einsum("ai,bi->ab", weighted, inputs)
            self._moments += np.einsum("ai,i->a", weighted, requests[seen])

        geography, rows = self._geography.traffic, came.tocoo()
        site_share, total = ratio(by_site(geography), geography.data.sum()), by_item(geography)
        familiar = (total[rows.row] > 0) & (site_share[rows.col] > 0) & (self._size[rows.row] > 0)
        item, site, sent = rows.row[familiar], rows.col[familiar], rows.data[familiar]
        if len(item):
            here, everywhere = geography[item, site] / self._size[item], total[item] / self._size[item]
            chances = [np.log((here + pull * site_share[site]) / (everywhere + pull)) for pull in _PULLS]
            self._likelihood = fade * self._likelihood + np.array([(sent * chance).sum() for chance in chances])
