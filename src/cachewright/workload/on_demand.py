"""A synthetic trace like the one that Claeys et al. describe in §3.2 to §3.4.

Its constants were fitted to their statistics of the trace, and to none of their results: the titles asked for in a day
and in 30, the requests for titles unseen for three days, the shares of the head and the tail, and how many top titles
stay on top or were absent the day before. Its head is heavier: the top 2.5% of a day's titles get 40%, not 29%.
"""

from typing import NamedTuple

import numpy as np

from cachewright.model.arrays import Floats, Ints

_PER_DAY, _CITIES, _TITLES, _ZIPF = 3613, 12, 5743, 0.916
_DRIFT, _MEMORY = 0.74, 0.53  # A title's log popularity wanders with this spread, keeping this share from day to day.
_LEAVES, _RETURNS = 0.147, 0.373  # The daily chance that a title drops out of sight, and that it comes back.
_WEEK = np.array([1.3, 1.2, 0.8, 0.8, 0.9, 0.8, 1.2])  # From Saturday, on which the paper's trace starts.


class Views(NamedTuple):
    time: Floats  # Seconds from the first midnight.
    city: Ints
    title: Ints


def on_demand_trace(days: int, rng: np.random.Generator) -> Views:
    base, drift = rng.permutation(np.arange(1.0, _TITLES + 1) ** -_ZIPF), rng.normal(0, _DRIFT, _TITLES)
    audience, times, titles = rng.lognormal(0, 0.5, _CITIES), [], []
    shown = rng.random(_TITLES) < _RETURNS / (_RETURNS + _LEAVES)
    for day in range(days):
        shown = rng.random(_TITLES) < np.where(shown, 1 - _LEAVES, _RETURNS)
        drift = _MEMORY * drift + rng.normal(0, _DRIFT * np.sqrt(1 - _MEMORY**2), _TITLES)
        count, popularity = rng.poisson(_PER_DAY * _WEEK[day % 7]), base * np.exp(drift) * shown
        peak = 17.5 if day % 7 in (1, 4) else 21.0  # Sundays and Wednesdays peak in the afternoon.
        hour = np.where(rng.random(count) < 0.6, rng.normal(peak, 2, count), rng.uniform(8, 26, count)) % 24
        times.append(np.sort(day + hour / 24) * 86_400)
        titles.append(rng.choice(_TITLES, count, p=popularity / popularity.sum()))
    time = np.concatenate(times)
    return Views(time, rng.choice(_CITIES, len(time), p=audience / audience.sum()), np.concatenate(titles))
