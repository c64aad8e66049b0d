"""A synthetic trace with the statistics that Claeys et al. give of theirs (§3.2 and §3.3).

Those are 3,613 requests a day for about 1,012 titles, 5,644 titles in 30 days, and 18% of a day's requests for titles
that the three days before didn't see.
"""

from typing import NamedTuple

import numpy as np

from cachewright.model.arrays import Floats, Ints

_PER_DAY, _CITIES, _TITLES, _ZIPF = 3613, 12, 8500, 1.08
_DRIFT, _MEMORY = 0.8, 0.8  # A title's log popularity wanders with this spread, keeping this share from day to day.
_WEEK = np.array([1.3, 1.2, 0.8, 0.8, 0.9, 0.8, 1.2])  # From Saturday, on which the paper's trace starts.


class Views(NamedTuple):
    time: Floats  # Seconds from the first midnight.
    city: Ints
    title: Ints


def on_demand_trace(days: int, rng: np.random.Generator) -> Views:
    base, drift = rng.permutation(np.arange(1.0, _TITLES + 1) ** -_ZIPF), rng.normal(0, _DRIFT, _TITLES)
    audience, times, titles = rng.lognormal(0, 0.5, _CITIES), [], []
    for day in range(days):
        drift = _MEMORY * drift + rng.normal(0, _DRIFT * np.sqrt(1 - _MEMORY**2), _TITLES)
        count, popularity = rng.poisson(_PER_DAY * _WEEK[day % 7]), base * np.exp(drift)
        peak = 17.5 if day % 7 in (1, 4) else 21.0  # Sundays and Wednesdays peak in the afternoon.
        hour = np.where(rng.random(count) < 0.6, rng.normal(peak, 2, count), rng.uniform(8, 26, count)) % 24
        times.append(np.sort(day + hour / 24) * 86_400)
        titles.append(rng.choice(_TITLES, count, p=popularity / popularity.sum()))
    time = np.concatenate(times)
    return Views(time, rng.choice(_CITIES, len(time), p=audience / audience.sum()), np.concatenate(titles))
