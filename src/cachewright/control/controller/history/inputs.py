"""The history → the inputs that a replay has, so that the controller can forecast, simulate and plan as it does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from cachewright.control.controller.history.files import titles_of
from cachewright.control.controller.history.kept import Sample, Summary
from cachewright.control.controller.history.url_sample import as_datetime
from cachewright.control.controller.inventory.deployment import Deployment
from cachewright.control.controller.plans.releases import Release, as_tables
from cachewright.formats.frame import Frame
from cachewright.model.clock import WEEK
from cachewright.model.naming import PLAIN_URL
from cachewright.model.sampling import UrlSample, url_hashes
from cachewright.model.trace import Trace
from cachewright.scenario.hosts import Hosts
from cachewright.scenario.thinning import thinned
from cachewright.scenario.timed_inputs import TimedInputs, read_timed_inputs

_ENOUGH = 4 * WEEK
_FEWEST_FILES = 50  # In a sampled cache of the median size. With fewer, single files decide the result.
_LEAST_PART = 0.01  # Of a title's bytes, for an item that `objects` or `rules` set apart from it.
_NOISE = 2  # Sampling seldom makes a title's sums more than this many times its bytes.


def read_sample(deployment: Deployment, sample: Sample, releases: Sequence[Release]) -> TimedInputs:
    """On caches that are scaled to match."""
    timed = _read(deployment, sample.requests, releases, may_use_logs=not sample.is_cut)
    return timed if sample.share == 1 else thinned(timed, UrlSample(sample.share))


def is_fit(sample: Sample, timed: TimedInputs) -> bool:
    """Whether what happens in the sample says much about the whole."""
    capacity = timed.inputs.problem.capacity
    urls = timed.past.trace.urls
    if sample.share == 1 or not capacity.any():
        return True
    pieces = np.where(urls.extent > 0, np.minimum(urls.size, timed.inputs.settings.slice), urls.size)
    return bool(np.median(capacity[capacity > 0]) >= _FEWEST_FILES * pieces[pieces > 0].mean())


def read_summary(deployment: Deployment, summary: Summary, releases: Sequence[Release]) -> TimedInputs:
    """The whole catalogue. Its trace has a row for each sum, so it can be forecast from, but not replayed."""
    keys = Hosts(deployment.settings).keys
    files = summary.files.filter(pl.col("url").str.contains(f"^{PLAIN_URL}$"))
    # The sites' activity is read as requests for an empty file, so that gaps are found as they are in logs.
    empty = f"{next(iter(deployment.hosts))}/"
    listed = [
        files.select("url", item=titles_of(files["url"], keys), size=pl.coalesce("size", "largest")),
        pl.DataFrame({"url": empty, "item": empty, "size": 0.0}),
    ]
    activity = summary.activity.select("site", item=pl.lit(empty), time=as_datetime(pl.col("time")))
    timed = _read(deployment, activity, releases, listed)
    return replace(timed, past=replace(timed.past, trace=_trace_of_sums(timed, summary.sums, files, empty)))


def _read(
    deployment: Deployment,
    reported: pl.DataFrame,
    releases: Sequence[Release],
    files: Sequence[pl.DataFrame] = (),
    *,
    may_use_logs: bool = True,
) -> TimedInputs:
    """Read the scenario with what has been reported and announced. Its own logs come first, until that is enough."""
    settings = deployment.settings
    is_enough = len(reported) and np.ptp(reported["time"].dt.epoch("s").to_numpy()) > _ENOUGH
    announced_files, announced = as_tables(releases, deployment.naming.keys)
    update = {
        "logs": settings.logs if may_use_logs and not is_enough else (),
        "objects": _joined("objects", [*files, deployment.objects, announced_files], ["url"]),
        "releases": _joined("releases", [deployment.releases, announced], ["item", "time"]),
    }
    requests = reported if len(reported) else None
    return read_timed_inputs(settings.model_copy(update=update), requests, footprint=deployment.footprint)


def _joined(name: str, tables: Sequence[pl.DataFrame | None], key: list[str]) -> Frame | None:
    """Join tables. Of rows with the same key, the last counts."""
    given = [table for table in tables if table is not None and len(table)]
    return Frame(name, pl.concat(given).unique(key, keep="last", maintain_order=True)) if given else None


def _trace_of_sums(timed: TimedInputs, sums: pl.DataFrame, files: pl.DataFrame, empty: str) -> Trace:
    """After the requests of the scenario's logs, if there are any. A sum goes under its item's first URL."""
    trace = timed.past.trace
    sites = timed.inputs.problem.costs.sites
    urls = pl.DataFrame({"hash": url_hashes(timed.urls), "url": trace.urls.start[trace.urls.item]})
    parts = files.select("hash", "title", "bytes").join(urls, "hash").group_by("title", "url").agg(pl.sum("bytes"))
    known = pl.sum("bytes").over("title")
    parts = parts.filter(pl.col("bytes") > _LEAST_PART * known)
    # Where most of a title's files were forgotten, the few that are known must not get the traffic of them all.
    parts = parts.join(sums.group_by("title").agg(summed=pl.sum("bytes")), "title").sort("url")
    parts = parts.select("title", "url", part=pl.col("bytes") / pl.max_horizontal(known, pl.col("summed") / _NOISE))
    site = pl.col("site").replace_strict({name: number for number, name in enumerate(sites)}, return_dtype=pl.Int32)
    summed = sums.with_columns(site).join(parts, "title", maintain_order="left_right")
    logged = pl.DataFrame(trace.requests(slice(None))._asdict()).filter(pl.col("url") != timed.urls.index_of(empty))
    summed = summed.select("time", "site", "url", sent=pl.col("bytes") * pl.col("part"))
    rows = pl.concat([logged, summed], how="vertical_relaxed").sort("time", maintain_order=True)
    return Trace(trace.urls, trace.site_count, *(column.to_numpy() for column in rows))
