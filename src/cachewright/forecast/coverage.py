"""Gaps: silences so unlike what came before that the logs must be missing. Their time is not zero demand."""

from typing import NamedTuple

import numpy as np

from cachewright.model.arrays import NONE, Floats, Ints, totals
from cachewright.model.clock import DAY, HOUR
from cachewright.model.compiled import kernel
from cachewright.model.trace import Trace

# A gap is at least this long, and the mean rate until then would have put this many requests in it.
_OF_ALL_SITES = (HOUR, 50)
_OF_ONE_SITE = (12 * HOUR, 100)
_LEAST_SHARE = 0.1  # A site's logged time counts as at least this share of the network's, so a closed site fades.


class Silences(NamedTuple):
    site: Ints  # NONE for all of them.
    start: Floats
    end: Floats
    gap_from: Floats  # When it has lasted long enough to be a gap, by what was known when it began.


class Coverage:
    def __init__(self, trace: Trace) -> None:
        self._first, self._site_count = trace.first, trace.site_count
        everyone = self._find(trace, False, *_OF_ALL_SITES)
        one = self._find(trace, True, *_OF_ONE_SITE)
        rows = np.array(everyone + one, dtype=np.float64).reshape(-1, 4)
        self._silences = Silences(rows[:, 0].astype(np.int64), rows[:, 1], rows[:, 2], rows[:, 3])

    def gaps(self, now: float) -> Silences:
        """As far as could be told at `now`."""
        site, start, end, gap_from = self._silences
        end = np.minimum(end, now)
        return Silences(*(column[end >= gap_from] for column in (site, start, end, gap_from)))  # type: ignore[arg-type]

    def logged(self, start: float, end: float, now: float, half_life: float = np.inf) -> tuple[float, Floats]:
        """The seconds from `start` to `end` that the logs cover, weighted as in `Trace.traffic`: in all, by site."""
        start = max(start, self._first)
        gaps = self.gaps(now)

        def weighted(begin: Floats, stop: Floats) -> Floats:
            begin, stop = np.clip(begin, start, None), np.clip(stop, None, end)
            stop = np.maximum(begin, stop)
            if np.isinf(half_life):
                return stop - begin
            fading: Floats = np.exp2(np.minimum(stop - end, 0) / half_life) * -np.expm1(
                (begin - stop) / half_life * np.log(2)
            )
            return fading * half_life / float(np.log(2))

        whole = float(weighted(np.array([start]), np.array([end]))[0])
        missing = totals(gaps.site + 1, weighted(gaps.start, gaps.end), self._site_count + 1)
        overall = max(whole - float(missing[0]), 0.0)
        return overall, np.clip(whole - missing[1:], _LEAST_SHARE * overall, overall)

    def reach_back(self, now: float, seconds: float) -> float:
        """Where the last `seconds` of logged time begin."""
        start, gaps = now - seconds, self.gaps(now)
        shared = gaps.site == NONE
        for begin, end in zip(gaps.start[shared][::-1], gaps.end[shared][::-1], strict=True):
            if end > start:
                start -= float(end - begin)
        return start

    @staticmethod
    def _find(trace: Trace, per_site: bool, shortest: float, requests: int) -> list[tuple[int, float, float, float]]:
        groups = trace.site_count if per_site else 1
        last, count = np.full(groups, trace.first), np.zeros(groups)
        found = []
        for rows in trace.rows(-np.inf, np.inf):
            site = trace.site[rows].astype(np.int64) * per_site
            found += _silences(trace.time[rows].copy(), site, last, count, shortest)
        found += [(group, last[group], np.inf, count[group]) for group in np.flatnonzero(count).tolist()]
        silences = []
        earlier: dict[int, list[tuple[float, float]]] = {}
        for group, start, end, before in found:
            elapsed, others = start - trace.first, earlier.setdefault(group, [])
            # A network that was silent at this time yesterday is expected to be so again.
            usual = max((stop - begin for begin, stop in others[-24:] if begin - HOUR <= start - DAY < stop), default=0)
            needed = max(shortest, requests * elapsed / before, 2 * min(usual, DAY))
            if elapsed >= HOUR and end - start >= needed:
                silences.append((group if per_site else NONE, start, end, start + needed))
            others.append((start, end))
        return silences


@kernel
def _silences(
    time: Floats, group: Ints, last: Floats, count: Floats, shortest: float
) -> list[tuple[int, float, float, float]]:
    """(group, start, end, requests before it). `last` and `count` carry over to the next batch."""
    found = [(0, 0.0, 0.0, 0.0)][:0]
    for row in range(len(time)):
        own = group[row]
        if count[own] and time[row] - last[own] >= shortest:
            found.append((own, last[own], time[row], count[own]))
        last[own] = time[row]
        count[own] += 1
    return found
