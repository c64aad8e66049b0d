"""Settings → inputs that have a trace: for the replay, and for a plan of the coming period."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cachewright.errors import some
from cachewright.forecast.coverage import Coverage
from cachewright.forecast.past import Past
from cachewright.forecast.registry import forecast_named
from cachewright.forecast.releases import Releases
from cachewright.formats.logs.thinned import Thinned
from cachewright.formats.logs.timed import OnRead
from cachewright.formats.times import SECOND
from cachewright.model import units
from cachewright.model.arrays import NONE
from cachewright.model.notices import Notices
from cachewright.model.sampling import WHOLE, UrlSample
from cachewright.planning.step import demand_of
from cachewright.scenario.bandwidth import note_peak_factor
from cachewright.scenario.inputs import Inputs, assemble
from cachewright.scenario.network import Footprint, read_footprint
from cachewright.scenario.sampling import refuse_samples
from cachewright.scenario.trace import read_releases, read_trace
from cachewright.settings.model import Settings

_GAPS_NAMED = 3


@dataclass(frozen=True, eq=False)
class TimedInputs:
    inputs: Inputs  # Its problem has no demand.
    past: Past
    releases: Releases
    urls: pl.Series  # The name of each of the trace's URLs; null for an item that has none.
    sample: UrlSample = WHOLE  # The URLs that `past` has.
    scale: float = 1.0  # Of the caches, against the real ones.
    span: tuple[float, float] | None = None  # The first and last request of the whole, if the trace is a sample.
    thinned: Thinned | None = None  # Which sample of the logs was read, if not all of them.


def read_timed_inputs(
    settings: Settings,
    reported: pl.DataFrame | None = None,
    on_read: OnRead | None = None,
    footprint: Footprint | None = None,
) -> TimedInputs:
    """Read every request, whatever `sample` is. A `footprint` that is given isn't read again."""
    timed = read_sampled_inputs(settings, None, reported, on_read, footprint)
    require_whole(timed)
    return timed


def require_whole(timed: TimedInputs) -> None:
    assert timed.inputs.traffic.counts is not None
    refuse_samples(timed.inputs.traffic.counts)


def read_sampled_inputs(
    settings: Settings,
    share: float | None,
    reported: pl.DataFrame | None = None,
    on_read: OnRead | None = None,
    footprint: Footprint | None = None,
) -> TimedInputs:
    """Read a trace of this `share` of the URLs, or of all. The caches are not scaled yet."""
    notices = Notices()
    footprint = footprint or read_footprint(settings, notices)
    traffic, rows, thinned = read_trace(settings, share, footprint, notices, reported, on_read)
    inputs = assemble(settings, footprint, traffic, notices, settings.replan)
    releases = read_releases(settings.releases, traffic.catalogue, notices)
    trace = rows.trace(traffic, np.union1d(releases.item, inputs.problem.previous.item), footprint, notices)
    past = Past(trace, Coverage(trace), settings.replan, settings.history)
    _report_gaps(past, inputs.problem.costs.sites, notices)
    inputs = replace(inputs, traffic=replace(traffic, site_count=len(np.unique(rows.sites))))
    span = None
    if thinned is not None:
        span = thinned.minutes.select(pl.min("first") / SECOND, pl.max("last") / SECOND).row(0)
    return TimedInputs(inputs, past, releases, rows.names, span=span, thinned=thinned)


def with_forecast(timed: TimedInputs, name: str) -> Inputs:
    """The demand to expect in the period that follows the logs."""
    require_whole(timed)
    inputs, past = timed.inputs, timed.past
    now, notices = float(np.nextafter(past.trace.last, np.inf)), inputs.notices.copy()
    expected, size = forecast_named(name)(past).at(now), inputs.problem.catalogue.size
    traffic = timed.releases.added_to(expected.traffic, size, now, past.horizon)
    notices.note(f"The demand is the {name} forecast for the {units.duration(past.horizon)} from {units.moment(now)}.")
    if expected.shortfall:
        has = units.duration(now - past.trace.first)
        notices.warn(f"The {name} forecast wants {expected.shortfall} of history, and uses the {has} that there is.")
    problem = replace(inputs.problem, demand=demand_of(traffic, size), period=past.horizon)
    note_peak_factor(problem, inputs.settings.peak_factor, inputs.traffic, notices)
    return replace(inputs, problem=problem, notices=notices)


def gap_rows(past: Past, sites: tuple[str, ...]) -> list[dict[str, str | None]]:
    """The whole network's gaps, then those of single sites that are more than those."""
    site, start, end, _ = past.coverage.gaps(past.trace.last)
    shared = site == NONE
    explained = np.array(
        [
            np.clip(np.minimum(end[shared], stop) - np.maximum(start[shared], begin), 0, None).sum()
            for begin, stop in zip(start, end, strict=True)
        ]
    )
    return [
        {
            "site": None if shared[gap] else sites[site[gap]],
            "start": units.iso_time(start[gap]),
            "end": units.iso_time(end[gap]),
            "length": units.duration(end[gap] - start[gap]),
        }
        for gap in np.flatnonzero(shared | (explained < (end - start) / 4))
    ]


def _report_gaps(past: Past, sites: tuple[str, ...], notices: Notices) -> None:
    gaps = gap_rows(past, sites)
    if shared := [gap for gap in gaps if gap["site"] is None]:
        listed = ", ".join(f"{gap['length']} from {gap['start']}" for gap in shared[:_GAPS_NAMED])
        more = " and more" if len(shared) > _GAPS_NAMED else ""
        notices.warn(
            f"The logs have {units.count(len(shared), 'gap')}: {listed}{more}. A gap is not read as zero demand."
        )
    if own := [gap for gap in gaps if gap["site"] is not None]:
        where = some(dict.fromkeys(gap["site"] for gap in own))
        notices.warn(
            f"The logs of single sites have {units.count(len(own), 'gap')}, at {where}; "
            f"the first is {own[0]['length']} from {own[0]['start']}. Forecasts don't read them as zero demand."
        )
