"""Folding the inbox into the sample, the sums and the files, and reading them back."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from threading import RLock

import numpy as np
import polars as pl

from cachewright.control.controller.history.files import FILES, most_wanted, titled, with_counts
from cachewright.control.controller.history.kept import History, Sample, Summary
from cachewright.control.controller.history.parts import Part, Parts, Periods
from cachewright.control.controller.history.title_sums import TitleSums
from cachewright.control.controller.history.url_sample import UrlSample, as_requests
from cachewright.control.controller.store import Store
from cachewright.model.clock import DAY
from cachewright.model.sampling import url_hashes
from cachewright.scenario.hosts import Hosts
from cachewright.settings.model import Settings

HISTORY = 35  # Days, or replans if those are longer.
LEAST_ROOM, MOST_ROOM = 250_000, 4_000_000  # Between these, a row for each title at each site.
MOST_FILES = 3_000_000
_RANKING_PERIODS = 3  # Whose traffic decides which titles' files are forgotten.


class Recorder:
    def __init__(
        self,
        store: Store,
        settings: Settings,
        clock: Callable[[], float],
        system_clock: Callable[[], float],
        resolution: float,
    ) -> None:
        self._store = store
        self._clock = clock
        self._system_clock = system_clock
        self._resolution = resolution
        self._folding = RLock()
        self.follow(settings)

    def follow(self, settings: Settings) -> None:
        """Take up a new version of the deployment."""
        with self._folding:
            site_of = self._store.sites_of_servers()
            # A node's name is there too, from before it had several servers.
            self._site_of = {site: site for site in site_of.values()} | site_of
            self._keys = Hosts(settings).keys
            self._replan = settings.replan
            self._periods = Periods((settings.fill_window or (0.0,))[0], max(DAY, settings.replan))
            self._kept = max(HISTORY * self._periods.length, (settings.history or 0) + DAY)
            self._follow_key()

    def keep_up(self) -> None:
        """Fold the inbox if it is full. If it is twice that, wait for the fold that is under way, and so slow down."""
        inbox = self._store.inbox
        full = self._room // 2
        if inbox.size >= full and self._folding.acquire(blocking=inbox.size >= 2 * full):
            try:
                if inbox.size >= full:
                    self._fold(inbox.last)
            finally:
                self._folding.release()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Meanwhile, only the calling thread folds."""
        with self._folding:
            yield

    def sample(self, now: float, last_report: int, sites: Collection[str]) -> Sample:
        """Return the sample of these sites' reports, up to this number of the inbox."""
        with self._folding:
            while self._fold(last_report):
                pass
            sample = UrlSample(self._store, self._periods)
            counts = sample.counts()
        counts = self._at_sites(counts.filter(pl.col("time").is_between(now - self._kept, now, "left")))
        counts = counts.filter(pl.col("site").is_in(list(sites)))
        return Sample(as_requests(counts, now, self._resolution), sample.share, sample.cut_at > now - self._kept)

    def history(self, now: float, sites: Collection[str]) -> History:
        with self._folding:
            if (sample := self.sample(now, self._store.inbox.last, sites)).is_whole:
                return History(sample)
            sums = self._sums().parts.read_from(-np.inf)
            files = self._files().read(0)
        sums = sums.filter(pl.col("time") < now, pl.col("site").is_in(list(sites)))
        activity = self._at_sites(self._store.activity(self._store.get("summed_from", 0), now))
        activity = activity.filter(pl.col("site").is_in(list(sites)))
        return History(sample, Summary(sums, files, activity.select("time", "site").unique(maintain_order=True)))

    def _fold(self, last_report: int) -> bool:
        """One batch, which is stored whole or not at all. Returns whether there was one."""
        store = self._store
        # While the two clocks differ, either may be right, so nothing is dropped that one of them would keep.
        now, latest = sorted((self._clock(), self._system_clock()))
        room = self._room
        counts, taken = store.inbox.oldest(last_report, room // 2)
        if not taken:
            return False
        since = self._periods.start_of(now - self._kept)
        # A cache whose clock is far ahead would otherwise open periods that never age.
        counts = counts.filter(pl.col("time").is_between(since, latest + DAY), pl.col("url") != "")
        counts = counts.with_columns(hash=url_hashes(counts["url"]))
        sample = UrlSample(store, self._periods)
        sums = self._sums()
        stored_files = self._files()

        files = with_counts(stored_files.read(0), counts, self._keys).filter(pl.col("last") >= since)
        titles = files.filter(pl.col("requests") > 1)["title"].n_unique()  # So that one-off URLs get no room.
        room = min(max(titles * len(set(self._site_of.values())), LEAST_ROOM), MOST_ROOM)
        sample.add(counts)
        sample.fit(room, since, now)
        counts = self._at_sites(counts.drop("url").filter(pl.col("time") >= store.get("summed_from", 0)))
        counts = counts.join(files.select("hash", "title"), "hash", maintain_order="left")
        sums.parts.drop_before(since)
        sums.add(counts, room // 2, now, np.random.default_rng(taken))
        if len(files) > MOST_FILES:
            files = most_wanted(files, sums.parts.read_from(now - _RANKING_PERIODS * self._periods.length), MOST_FILES)
        stored_files.write(0, files, Part(len(files)))

        with store.transaction():
            for changed in (sample, sums.parts, stored_files):
                changed.save()
            store.put("room", room)
            store.inbox.remove(taken)
            store.forget(since, now)
        return True

    def _follow_key(self) -> None:
        """Sums can't be divided among other titles, so they start afresh when the key changes."""
        store = self._store
        key = self._keys.stamp
        with store.transaction():
            if store.get("key", key) != key:
                sums = self._sums().parts
                files = self._files()
                sums.drop_before(np.inf)
                files.write(0, retitled := titled(files.read(0), self._keys), Part(len(retitled)))
                sums.save()
                files.save()
                store.put("summed_from", self._clock())
            store.put("key", key)

    def _at_sites(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Add each cache's `site`, and leave out the caches that have none."""
        site = pl.col("cache").replace_strict(self._site_of, default=None, return_dtype=pl.String)
        return frame.with_columns(site=site).drop_nulls("site")

    @property
    def _room(self) -> int:
        """The sample's requests. The inbox and the newest periods of the sums each get half as many rows."""
        return int(self._store.get("room", LEAST_ROOM))

    def _sums(self) -> TitleSums:
        return TitleSums(self._store, self._periods, self._replan)

    def _files(self) -> Parts:
        return Parts(self._store, "files", FILES)
