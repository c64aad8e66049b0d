"""Synthetic video traffic: Zipf popularity, regional taste, daily and weekly rhythm, releases, and a live channel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cachewright.model.arrays import Floats, Ints, spans

DAY = 86_400
LIVE = -1  # The title of the live channel.

# Viewing by hour of the day and by day of the week, Monday first.
_HOURLY = np.array([22, 12, 6, 4, 3, 4, 8, 14, 18, 20, 23, 27, 32, 34, 36, 40, 47, 58, 72, 88, 100, 96, 72, 42.0])
_DAILY = np.array([0.9, 0.9, 0.9, 0.95, 1.1, 1.3, 1.25])


@dataclass(frozen=True)
class VideoService:
    titles: int = 1200
    days: int = 21
    sessions_per_day: int = 2400
    zipf: float = 0.85
    taste: float = 0.6  # The spread, in log units, of a region's liking for a title.
    releases_per_day: float = 1.5
    fade_days: float = 4.0  # A release's half-life.
    segments: tuple[int, int] = (4, 9)  # A title has from the first to below the second.
    segment_bytes: tuple[int, int] = (1_500_000, 4_500_000)
    segment_seconds: int = 6
    finish: float = 0.7  # The share of sessions that watch to the end.
    live_viewers: int = 40  # Of a short programme each evening.
    live_segments: int = 20


class Requests(NamedTuple):
    """In time order."""

    time: Floats  # Seconds from midnight on a Monday.
    site: Ints
    session: Ints
    title: Ints
    segment: Ints
    size: Ints


def video_requests(service: VideoService, audience: Floats, region: Ints, rng: np.random.Generator) -> Requests:
    """`audience` is each site's share of the viewers; the sites of one `region` share a taste."""
    start, site = _sessions(service, audience, rng)
    title = _choose_titles(service, (start // DAY).astype(np.int64), region[site], rng)
    length = rng.integers(*service.segments, service.titles)
    sizes = rng.integers(*service.segment_bytes, service.titles)[:, None] * rng.uniform(
        0.9, 1.1, (service.titles, length.max())
    )
    watched = np.where(rng.random(len(title)) < service.finish, length[title], rng.integers(1, length[title] + 1))
    session, segment = np.repeat(np.arange(len(title)), watched), spans(np.zeros_like(watched), watched)
    time = start[session] + segment * service.segment_seconds
    on_demand = Requests(
        time, site[session], session, title[session], segment, sizes[title[session], segment].astype(np.int64)
    )
    live = _live(service, audience, len(title), rng)
    order = np.argsort(np.concatenate([on_demand.time, live.time]), kind="stable")
    return Requests(*(np.concatenate(parts)[order] for parts in zip(on_demand, live, strict=True)))


def _sessions(service: VideoService, audience: Floats, rng: np.random.Generator) -> tuple[Floats, Ints]:
    rhythm = np.outer(_DAILY[np.arange(service.days) % 7], _HOURLY).ravel()
    hour = np.repeat(
        np.arange(len(rhythm)), rng.poisson(service.sessions_per_day * service.days * rhythm / rhythm.sum())
    )
    start = np.minimum((hour + rng.random(len(hour))) * 3600, service.days * DAY - 120)
    return start, rng.choice(len(audience), len(hour), p=audience / audience.sum())


def _choose_titles(service: VideoService, day: Ints, region: Ints, rng: np.random.Generator) -> Ints:
    base = rng.permutation(np.arange(1, service.titles + 1) ** -service.zipf)
    liking = rng.lognormal(0, service.taste, (region.max(initial=0) + 1, service.titles))
    released = rng.choice(
        service.titles, min(service.titles // 2, round(service.releases_per_day * service.days)), replace=False
    )
    release_day, appeal = rng.integers(0, service.days, len(released)), rng.uniform(0.05, 0.6, len(released))
    title = np.zeros(len(day), dtype=np.int64)
    for today in range(service.days):
        age = today - release_day
        popularity = base.copy()
        popularity[released] = (age >= 0) * (base[released] + appeal * 0.5 ** (np.maximum(age, 0) / service.fade_days))
        for here, taste in enumerate(liking):
            viewers = np.flatnonzero((day == today) & (region == here))
            title[viewers] = rng.choice(service.titles, len(viewers), p=popularity * taste / (popularity @ taste))
    return title


def _live(service: VideoService, audience: Floats, first_session: int, rng: np.random.Generator) -> Requests:
    viewers = service.days * service.live_viewers
    session = np.repeat(np.arange(viewers), service.live_segments)
    day, part = session // max(1, service.live_viewers), np.tile(np.arange(service.live_segments), viewers)
    time = day * DAY + 20 * 3600 + part * service.segment_seconds + rng.uniform(0, 5, viewers)[session]
    site = rng.choice(len(audience), viewers, p=audience / audience.sum())[session]
    size = np.full(len(time), sum(service.segment_bytes) // 2)
    return Requests(
        time, site, first_session + session, np.full(len(time), LIVE), day * service.live_segments + part, size
    )
