"""What the bound on a manager's tracking costs: managers that stand alone serve two synthetic traces."""

from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Row
from cachewright.cooperation.limits import Limits
from cachewright.cooperation.manager import File, Manager, Region
from cachewright.model.tenant import SHARED

CACHES, FILES, REQUESTS, SYNCS, SYNC = 8, 2500, 300_000, 600, 60
TARGET_FILES = 10_000_000
TIMES_THE_TARGET = (0.5, 1, 2, 4)
# A ring of hops, with the origin four beyond cache 0.
APART = abs(np.arange(CACHES) - np.arange(CACHES)[:, None])
BETWEEN = np.minimum(APART, CACHES - APART)
TO_ORIGIN = BETWEEN[0] + 4


class Trace(NamedTuple):
    time: np.ndarray
    site: np.ndarray
    url: np.ndarray
    title: np.ndarray

    def requests(self):
        order = np.argsort(self.time, kind="stable")
        order = order[(self.time[order] >= 0) & (self.time[order] < SYNCS * SYNC)]
        return zip(*(column[order].tolist() for column in self), strict=True)


def viewing(rng):
    """Views of 2,000 titles of 50 segments, by Zipf's law and each site's taste. Viewers leave after 20 or so."""
    titles, segments, views = 2000, 50, REQUESTS // 18
    appeal = np.arange(1, titles + 1) ** -0.9 * rng.lognormal(0, 0.5, (CACHES, titles))
    site, title = np.divmod(rng.choice(appeal.size, views, p=appeal.ravel() / appeal.sum()), titles)
    watched = np.minimum(rng.geometric(1 / 20, views), segments)
    view = np.repeat(np.arange(views), watched)
    segment = np.arange(len(view)) - np.repeat(np.cumsum(watched) - watched, watched)
    time = rng.uniform(0, SYNCS * SYNC, views)[view] + 4 * segment
    return Trace(time, site[view], title[view] * segments + segment, title[view])


def bursts(rng):
    """Shot noise: URLs, each its own title, appear all the time and are asked for over 20 minutes to 10 hours."""
    urls = REQUESTS // 4
    born = rng.uniform(-SYNCS * SYNC, SYNCS * SYNC, urls)
    life = rng.choice([1200, 7200, 36_000], urls)
    url = np.repeat(np.arange(urls), np.minimum(2 * (1 + rng.pareto(1.2, urls)), 2000).astype(int))
    return Trace(born[url] + rng.exponential(life[url]), rng.integers(CACHES, size=len(url)), url, url)


class Lru:
    """Each cache by itself."""

    def __init__(self):
        self.disks = [OrderedDict() for _ in range(CACHES)]

    def sync(self, now):
        pass

    def serve(self, site, file, now):
        disk = self.disks[site]
        if file.url in disk:
            disk.move_to_end(file.url)
            return site
        disk[file.url] = None
        if len(disk) > FILES:
            disk.popitem(last=False)
        return None


class Managers:
    """They are named by their numbers."""

    def __init__(self, limits):
        region = Region(range(CACHES), BETWEEN, TO_ORIGIN)
        bounds = {f"most_{name}": limit for name, limit in limits._asdict().items()}
        self.managers = [Manager(name, region, {SHARED: FILES}, **bounds) for name in region.members]
        self.disks = [set() for _ in range(CACHES)]

    def sync(self, now):
        messages = [manager.compose(now) for manager in self.managers]
        for manager in self.managers:
            if missed := manager.hear(messages, now):
                manager.hear([self.managers[peer].snapshot(now) for peer in sorted(missed)], now)

    def serve(self, site, file, now):
        """Return the cache that had the file, or None. A relay is on a shortest way, so it adds no cost."""
        own = self.managers[site]
        own.count_miss(file, now)  # A hit counts the same.
        if file.url in self.disks[site]:
            return site
        holder, relay = own.route(file, now)
        trust = holder is None or file.url in self.disks[holder]
        if not trust:
            holder, relay = own.route(file, now, trust=False)
        source = holder
        if relay not in (None, site):
            if file.url in self.disks[relay]:
                holder = source = relay
            elif self.offer(relay, file, now, asker=site, source=holder, trust=trust):
                source = relay
        self.offer(site, file, now, source=source, trust=trust, may_evict=relay is not None)
        return holder

    def offer(self, cache, file, now, **details):
        is_kept = self.managers[cache].admit(file, 1, now, **details)
        self.disks[cache].difference_update(self.managers[cache].take_evicted().tolist())
        if is_kept:
            self.disks[cache].add(file.url)
        return is_kept


def play(caches, trace):
    """Return the hops, and the requests that reach the origin, after the first third of the time."""
    hops = from_origin = 0
    due = SYNC
    for now, site, url, title in trace.requests():
        while now >= due:
            caches.sync(due)
            due += SYNC
        server = caches.serve(site, File(url, title, SHARED), now)
        if now >= SYNCS * SYNC / 3:
            hops += TO_ORIGIN[site] if server is None else BETWEEN[site, server]
            from_origin += server is None
    return np.array([hops, from_origin])


def in_proportion(times):
    """Return limits that are to these caches as so many times the real ones are to a cache of ten million files."""
    return Limits(*(int(times * limit * FILES / TARGET_FILES) for limit in Limits()))


def run(scratch):
    for workload in (viewing, bursts):
        trace = workload(np.random.default_rng(0))
        lru = play(Lru(), trace)
        bounds = {"unbounded": Limits()}
        bounds |= {f"{times}× the bounds": in_proportion(times) for times in TIMES_THE_TARGET}
        bounds["1× the bounds, and no digest"] = in_proportion(1)._replace(digested=0)
        for name, limits in bounds.items():
            cost, transit = play(Managers(limits), trace) / lru
            yield Row(f"Synthetic {workload.__name__}, {name}", f"cost {cost:.3f}×, transit {transit:.3f}×", "`lru`")


if __name__ == "__main__":
    for row in run(None):
        print(*row, sep=" | ", flush=True)
