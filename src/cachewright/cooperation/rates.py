"""How often each site will ask for each URL, as far as the counts that the managers exchanged can tell.

A URL has one decayed count for each half-life. Its rate is a weighted sum of them, and each term goes to one of three
audiences: the site that asked last, the sites that have asked for its title, or all sites by their share of requests.
That is a Hawkes process. Its weights say both how long demand lasts and how far to pool thin counts.

URLs with alike histories form a cohort, and each cohort has its own weights, which `learning` fits.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachewright.model.arrays import Floats
from cachewright.model.compiled import inlined

SCALES = 10
HALF_LIVES = 22.5 * 4.0 ** np.arange(SCALES)  # Up to 68 days.
DECAY = math.log(2) / HALF_LIVES
LONGEST = SCALES - 1
LAST_SITE, TITLES_SITES, ALL_SITES = range(3)
AUDIENCES = 3
_LEVELS = 14  # Of the longest count, in steps of 1.6×.
_MOST = 0.7  # A URL's age is the shortest scale whose count has this share of its requests.
TINY = 1e-300

URL = np.dtype(
    [
        ("count", "f4", (SCALES,)),  # As of `heard`.
        ("heard", "f8"),
        ("title", "i4"),
        ("pool", "u2"),
        ("last_site", "u2"),
        ("cohort", "u2"),
    ]
)
# `requests` is the sum of the title's row of `geography`, last decayed at `faded`. `quick` is the share of requests
# that closely follow another for the same URL, which tells a live channel from a film.
TITLE = np.dtype([("requests", "f8"), ("faded", "f8"), ("quick", "f8")])
_COHORT = np.dtype(
    [
        ("weight", "f8", (AUDIENCES, SCALES)),
        ("credit", "f8", (AUDIENCES, SCALES)),
        ("exposure", "f8", (SCALES,)),
        ("count", "f8", (SCALES,)),  # Of all its URLs, as of `counted`.
        ("counted", "f8"),
    ]
)
# Echoes are the requests that follow a URL's first one within the same sync, before any message can tell of it.
# Of those, the rates would have `foreseen` some anyway.
_ECHO = np.dtype([("firsts", "f8"), ("here", "f8"), ("elsewhere", "f8"), ("foreseen", "f8")])
_CLOCK = np.dtype(
    [
        ("began", "f8"),
        ("now", "f8"),
        ("fitted", "f8"),
        ("heard", "i8"),  # How many counts, ever.
        ("fit_due", "i8"),
        ("requests", "f8"),  # The sum of `site_requests`.
        ("echoes", "f8"),
        ("echo_seconds", "f8"),
    ]
)


class Rates(NamedTuple):
    urls: NDArray[Any]
    titles: NDArray[Any]
    geography: NDArray[np.float32]  # [title, site]: decayed requests.
    site_requests: Floats  # Decayed.
    cohorts: NDArray[Any]
    echoes: NDArray[Any]  # By kind of URL.
    clock: NDArray[Any]
    counts: Floats  # Scratch: one URL's counts.
    left: Floats  # Scratch: what decay leaves at each scale.

    @classmethod
    def empty(cls, sites: int, urls: int, titles: int) -> "Rates":
        cohorts, clock = np.zeros(2 * _LEVELS * SCALES, dtype=_COHORT), np.zeros(1, dtype=_CLOCK)
        cohorts["weight"] = DECAY / (AUDIENCES * SCALES)
        clock["began"], clock["now"], clock["echoes"], clock["echo_seconds"] = np.nan, -np.inf, 1, HALF_LIVES[0]
        return cls(
            urls=np.zeros(urls, dtype=URL),
            titles=np.zeros(titles, dtype=TITLE),
            geography=np.zeros((titles, sites), dtype=np.float32),
            site_requests=np.zeros(sites),
            cohorts=cohorts,
            echoes=np.zeros(2 * _LEVELS, dtype=_ECHO),
            clock=clock,
            counts=np.zeros(SCALES),
            left=np.zeros(SCALES),
        )


class Unheard(NamedTuple):
    """Requests from one site that no message has told of yet."""

    site: int
    requests: float
    last: float


@inlined
def decay(left: Floats, seconds: float) -> None:
    share = math.exp(-max(seconds, 0.0) * DECAY[LONGEST])
    for scale in range(LONGEST, -1, -1):
        left[scale] = share
        share = (share * share) * (share * share) if share > 1e-4 else 0.0  # Each half-life is a quarter of the next.


@inlined
def load_counts(rates: Rates, url: int, now: float) -> None:
    """Put the URL's counts, as of now, in `rates.counts`."""
    known = rates.urls[url]
    decay(rates.left, now - known["heard"])
    for scale in range(SCALES):
        rates.counts[scale] = known["count"][scale] * rates.left[scale]


@inlined
def kind_of(rates: Rates, url: int, requests: float) -> int:
    """Class a URL by how many requests it has had, and by whether its title's URLs are asked for in quick turn."""
    level = min(int(1.5 * math.log2(requests + 0.25) + 1), _LEVELS - 1) if requests > 0.5 else 0
    kind: int = (rates.titles[rates.urls[url]["title"]]["quick"] > 0.5) * _LEVELS + level
    return kind


@inlined
def cohort_of(rates: Rates, url: int) -> int:
    """Class a URL by its kind, and by how recent most of the requests in `rates.counts` are."""
    total, age = rates.counts[LONGEST], 0
    for scale in range(LONGEST):
        age += rates.counts[scale] < _MOST * total
    return kind_of(rates, url, total) * SCALES + age


@inlined
def expect(rates: Rates, url: int, now: float, unheard: Unheard, horizon: float, demand: Floats) -> float:
    """Put each site's requests per second in `demand`, as a mean over about `horizon` seconds from now.

    Returns the share of them that fades in a second.
    """
    known, counts, clock = rates.urls[url], rates.counts, rates.clock[0]
    cohort, last_site = known["cohort"], known["last_site"]
    at_last = at_title = at_all = fading = 0.0
    load_counts(rates, url, unheard.last if unheard.requests else now)
    if unheard.requests:
        echo, gap = rates.echoes[kind_of(rates, url, counts[LONGEST])], clock["echo_seconds"] / clock["echoes"]
        waited = gap + max(now - unheard.last, 0.0)
        unforeseen = max(1 - echo["foreseen"] / (echo["here"] + echo["elsewhere"] + TINY), 0.0)
        per_echo = unforeseen * gap / (waited * (waited + horizon) * (echo["firsts"] + 1))
        at_last, elsewhere = per_echo * echo["here"], per_echo * echo["elsewhere"]
        # Until a title has had about a request for each site, they say little of where it is watched.
        at_all = elsewhere * len(demand) / (len(demand) + rates.titles[known["title"]]["requests"])
        at_title = elsewhere - at_all
        fading = (at_last + elsewhere) / (waited + horizon)
        for scale in range(SCALES):
            counts[scale] += unheard.requests
        cohort, last_site = cohort_of(rates, url), unheard.site
        if now > unheard.last:
            decay(rates.left, now - unheard.last)
            for scale in range(SCALES):
                counts[scale] *= rates.left[scale]
    weight = rates.cohorts[cohort]["weight"]
    for scale in range(SCALES):
        counts[scale] /= 1 + DECAY[scale] * horizon
    for scale in range(SCALES):
        last, title = counts[scale] * weight[LAST_SITE, scale], counts[scale] * weight[TITLES_SITES, scale]
        every = counts[scale] * weight[ALL_SITES, scale]
        at_last, at_title, at_all = at_last + last, at_title + title, at_all + every
        fading += (last + title + every) * DECAY[scale]
    per_title_request = at_title / (rates.titles[known["title"]]["requests"] + unheard.requests + TINY)
    per_request = at_all / clock["requests"] if clock["requests"] else 0.0
    for site in range(len(demand)):
        demand[site] = (
            per_title_request * rates.geography[known["title"], site] + per_request * rates.site_requests[site]
        )
    demand[last_site] += at_last + per_title_request * unheard.requests
    return fading / (at_last + at_title + at_all + TINY)
