"""Taking in a round of counts, and fitting the rates' weights to how they would have predicted it.

The fit is online expectation-maximisation. Each request is credited to the terms of its URL's rate by how much each
predicted it. A weight is its term's credit ÷ its exposure: the count, summed over the cohort's URLs and over time.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.rates import (
    AUDIENCES,
    DECAY,
    HALF_LIVES,
    LONGEST,
    SCALES,
    TINY,
    Rates,
    cohort_of,
    decay,
    kind_of,
    load_counts,
)
from cachewright.model.arrays import Ints
from cachewright.model.clock import DAY
from cachewright.model.compiled import inlined, inner_kernel, prefetch

# One site's requests for one URL in one sync. A request for a part of the URL adds that share to `wholes`.
COUNT = np.dtype([("url", "i4"), ("site", "i4"), ("requests", "f4"), ("wholes", "f4"), ("first", "f8"), ("last", "f8")])
Counts = NDArray[Any]

_SITE_SHARES_HALF_LIFE = DAY
GEOGRAPHY_HALF_LIFE = 14 * DAY
_QUICK = 120.0  # Seconds.
_TITLE_STEP = 0.05  # How far one count moves its title's share of quick repeats.
_FIT_AFTER = (100, 20_000)  # The least and the most counts between fits.
_PRIOR = 2.0  # All cohorts together count for as much as this many of a cohort's own requests.
_AHEAD = 8  # Counts.


@inner_kernel
def hear(rates: Rates, counts: Counts, now: float) -> None:
    """Take in a round's counts. All are credited before any is added, since none was known when the others came."""
    clock = rates.clock[0]
    if math.isnan(clock["began"]):
        clock["began"], clock["now"], clock["fitted"] = now, now, now
    for row in range(len(counts)):
        prefetch(rates.urls, counts[min(row + _AHEAD, len(counts) - 1)]["url"])
        _credit(rates, counts[row], now)
    kept = 0.5 ** (max(now - clock["now"], 0.0) / _SITE_SHARES_HALF_LIFE)
    kept = max(kept, 1e-3)  # After a silence, the old shares are still the best guess.
    for site in range(len(rates.site_requests)):
        rates.site_requests[site] *= kept
    clock["requests"] *= kept
    clock["now"] = max(now, clock["now"])
    for row in range(len(counts)):
        _note_echoes(rates, counts[row])
        _add(rates, counts[row])
    clock["heard"] += len(counts)
    if clock["heard"] >= clock["fit_due"]:
        _fit(rates)


@inlined
def _credit(rates: Rates, count: Any, now: float) -> None:
    known, counts = rates.urls[count["url"]], rates.counts
    if not known["count"][LONGEST]:
        return
    time, last_round = (count["first"] + count["last"]) / 2, rates.clock[0]["now"]
    # A count that comes late is taken to be of this round, or it would seem to follow later ones at once.
    load_counts(rates, count["url"], time if time >= last_round else (last_round + now) / 2)
    cohort, site = rates.cohorts[known["cohort"]], count["site"]
    chances = (
        1.0 * (site == known["last_site"]),
        rates.geography[known["title"], site] / (rates.titles[known["title"]]["requests"] + TINY),
        rates.site_requests[site] / (rates.clock[0]["requests"] + TINY),
    )
    weight, predicted = cohort["weight"], 0.0
    for scale in range(SCALES):
        mixed = chances[0] * weight[0, scale] + chances[1] * weight[1, scale] + chances[2] * weight[2, scale]
        predicted += mixed * counts[scale]
    if predicted > 1e-200:
        for audience in range(AUDIENCES):
            part = chances[audience] * count["wholes"] / predicted
            for scale in range(SCALES):
                cohort["credit"][audience, scale] += part * weight[audience, scale] * counts[scale]


@inlined
def _note_echoes(rates: Rates, count: Any) -> None:
    known, clock, repeats = rates.urls[count["url"]], rates.clock[0], count["requests"] - 1
    title, before = rates.titles[known["title"]], known["count"][LONGEST]
    quick = repeats + (before > 0 and clock["now"] - known["heard"] <= _QUICK)
    if before > 0 and known["heard"] == clock["now"]:
        # What this round has added is about the shortest count.
        rates.echoes[kind_of(rates, count["url"], before - known["count"][0])]["elsewhere"] += count["wholes"]
    else:
        echo = rates.echoes[kind_of(rates, count["url"], before)]
        echo["firsts"] += 1
        echo["foreseen"] += _rate_after(rates, count) * max(clock["now"] - count["first"], 0.0)
        echo["here"] += count["wholes"] * repeats / count["requests"]
    if repeats:
        clock["echoes"] += 1
        clock["echo_seconds"] += max(count["last"] - count["first"], 1.0) / repeats  # Logs have whole seconds.
    title["quick"] += _TITLE_STEP * (quick / count["requests"] - title["quick"])


@inlined
def _rate_after(rates: Rates, count: Any) -> float:
    """Return a URL's rate over all sites, just after the first of these requests."""
    load_counts(rates, count["url"], count["first"])
    for scale in range(SCALES):
        rates.counts[scale] += 1
    weight, rate = rates.cohorts[cohort_of(rates, count["url"])]["weight"], 0.0
    for scale in range(SCALES):
        rate += rates.counts[scale] * (weight[0, scale] + weight[1, scale] + weight[2, scale])
    return rate


@inlined
def _add(rates: Rates, count: Any) -> None:
    url, site, wholes, now = count["url"], count["site"], count["wholes"], rates.clock[0]["now"]
    known, counts = rates.urls[url], rates.counts
    load_counts(rates, url, now)
    _add_to_cohort(rates, known["cohort"], -1.0)
    for scale in range(SCALES):
        counts[scale] += wholes
        known["count"][scale] = counts[scale]
    known["heard"], known["last_site"], known["cohort"] = now, site, cohort_of(rates, url)
    _add_to_cohort(rates, known["cohort"], 1.0)

    title, geography = rates.titles[known["title"]], rates.geography[known["title"]]
    if now - title["faded"] > DAY:
        kept, title["faded"], title["requests"] = 0.5 ** ((now - title["faded"]) / GEOGRAPHY_HALF_LIFE), now, 0.0
        for each in range(len(geography)):
            geography[each] *= kept
            title["requests"] += geography[each]
    geography[site] += wholes
    title["requests"] += wholes
    rates.site_requests[site] += wholes
    rates.clock[0]["requests"] += wholes


@inlined
def _add_to_cohort(rates: Rates, number: int, sign: float) -> None:
    """Add `rates.counts` to a cohort, or take them out."""
    cohort = rates.cohorts[number]
    if cohort["counted"] != rates.clock[0]["now"]:
        _expose(rates, cohort)
    for scale in range(SCALES):
        cohort["count"][scale] += sign * rates.counts[scale]


@inlined
def _expose(rates: Rates, cohort: Any) -> None:
    decay(rates.left, rates.clock[0]["now"] - cohort["counted"])
    cohort["counted"] = rates.clock[0]["now"]
    for scale in range(SCALES):
        count = cohort["count"][scale] if cohort["count"][scale] > 1e-9 else 0.0  # Rounding leaves crumbs.
        cohort["exposure"][scale] += count * (1 - rates.left[scale]) / DECAY[scale]
        cohort["count"][scale] = count * rates.left[scale]


@inner_kernel
def _fit(rates: Rates) -> None:
    """Fit the weights. A cohort with little evidence takes the weights of all cohorts together."""
    clock, cohorts = rates.clock[0], rates.cohorts
    # Evidence is soon forgotten at first, since it was credited by the first guesses.
    memory = min((clock["now"] - clock["began"]) / 4 + HALF_LIVES[0], HALF_LIVES[LONGEST - 1])
    fade = 0.5 ** min((clock["now"] - clock["fitted"]) / memory, 1.0)
    for cohort in cohorts:
        _expose(rates, cohort)
    for scale in range(SCALES):
        exposure = 1 / DECAY[scale]  # The first guess: a request begets one more, by any term alike.
        for cohort in cohorts:
            exposure += cohort["exposure"][scale]
        prior = _PRIOR * exposure / (exposure * DECAY[scale] + _PRIOR)
        for audience in range(AUDIENCES):
            credit = 1 / (AUDIENCES * SCALES)
            for cohort in cohorts:
                credit += cohort["credit"][audience, scale]
            for cohort in cohorts:
                own = cohort["credit"][audience, scale]
                weight = (own + prior * credit / exposure) / (cohort["exposure"][scale] + prior)
                cohort["weight"][audience, scale] = weight
                cohort["credit"][audience, scale] = own * fade
        for cohort in cohorts:
            cohort["exposure"][scale] *= fade
    for echo in rates.echoes:
        echo["firsts"], echo["foreseen"] = echo["firsts"] * fade, echo["foreseen"] * fade
        echo["here"], echo["elsewhere"] = echo["here"] * fade, echo["elsewhere"] * fade
    clock["fitted"] = clock["now"]
    clock["fit_due"] = clock["heard"] + min(max(clock["heard"] // 200, _FIT_AFTER[0]), _FIT_AFTER[1])


@inner_kernel
def forget_counts(rates: Rates, urls: Ints) -> None:
    for url in urls:
        load_counts(rates, url, rates.clock[0]["now"])
        _add_to_cohort(rates, rates.urls[url]["cohort"], -1.0)
        for scale in range(SCALES):
            rates.urls[url]["count"][scale] = 0
