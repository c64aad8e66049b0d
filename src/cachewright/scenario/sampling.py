"""`sample`: reading a share of the URLs, from logs or from traces that are samples already."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from cachewright.errors import InputError, quote
from cachewright.formats.logs.counts import LineCounts
from cachewright.formats.logs.records import LogReader
from cachewright.formats.logs.tally import Tally, Totals
from cachewright.formats.logs.thinned import Thinned
from cachewright.formats.logs.timed import OnRead, thin_file, timed_records
from cachewright.formats.text import STDIN
from cachewright.model.sampling import UrlSample
from cachewright.scenario.calibration import popularity_bands
from cachewright.workers.pool import open_workers


def sample_of(share: float | None, seed: int) -> UrlSample | None:
    return None if share is None or share == 1 else UrlSample(share, seed)


def sampled_records(
    reader: LogReader,
    paths: Sequence[Path],
    tally: Tally,
    sample: UrlSample | None,
    scheduler: str | None,
    on_read: OnRead | None,
) -> Iterator[pl.DataFrame]:
    """As `timed_records`. On a cluster, each worker thins whole files."""
    if sample is None or scheduler is None or STDIN in paths:
        yield from timed_records(reader, paths, tally, sample, on_read)
        return
    with open_workers(scheduler) as workers:
        shared = workers.keep(reader)
        pending = [workers.submit(thin_file, shared, path.absolute(), sample) for path in paths]
        while pending:  # In order, so that ties are as on one machine.
            totals, records = workers.gather([pending.pop(0)])[0]
            tally.add_totals(totals)
            yield tally.numbered(records)
            if on_read is not None:
                on_read(1 - len(pending) / len(paths))


def sample_read(totals: Totals, share: float | None, seed: int) -> Thinned | None:
    """Which sample the records were, with the true totals. None if they were all the requests."""
    asked = sample_of(share, seed)
    files = totals.counts.thinned
    stored = {name: thinned for name, thinned in files.items() if thinned is not None}
    if not stored:
        return asked and Thinned(asked.share, asked.seed, totals.minutes, popularity_bands(totals.urls))
    name, first = next(iter(stored.items()))
    for other, thinned in files.items():
        if thinned is None or (thinned.share, thinned.seed) != (first.share, first.seed):
            raise InputError(
                f"{name} is {_described(first)}, but {other} is {_described(thinned)}. "
                "Write them all with the same ingest --sample and --seed."
            )
    if (share or 0) > first.share or (asked and asked.seed != first.seed):
        raise InputError(
            f"{name} is {_described(first)}, so it doesn't hold the sample that was asked for. "
            f"Leave sample out, or set it to at most {first.share:g}, with seed = {first.seed}."
        )
    urls = totals.urls["url"]
    if len(strays := urls.filter(~UrlSample(first.share, first.seed).holds(urls))):
        raise InputError(
            f"{name} is {_described(first)}, but {quote(strays[0])} is not in that sample. "
            "Give query and strip to ingest, since a URL is sampled by its name."
        )
    minutes = pl.concat(thinned.minutes for thinned in stored.values())
    bands = first.bands if len(stored) == 1 else first.bands.clear()  # Those of several files don't add up.
    return Thinned((asked or first).share, first.seed, minutes, bands)


def refuse_samples(counts: LineCounts) -> None:
    for name, thinned in counts.thinned.items():
        if thinned is not None:
            raise InputError(f"{name} is {_described(thinned)}, which only replay can use. Give the whole logs.")


def _described(thinned: Thinned | None) -> str:
    return "whole" if thinned is None else f"a sample of {100 * thinned.share:g}% of the URLs (seed {thinned.seed})"
