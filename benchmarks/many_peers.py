"""One manager alone in a process, with millions of synthetic files and 50 peers that each hold as many.

python -m benchmarks.many_peers FOLDER FILES PER_TITLE fill|adopt|restore prints each step's cost.
"""

import json
import resource
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, timed
from cachewright.control.node.cooperation.saved_state import load_manager, save_manager
from cachewright.control.node.cooperation.wire import encode
from cachewright.cooperation.limits import Limits
from cachewright.cooperation.manager import File, Manager, Region
from cachewright.cooperation.messages import ASKED, FILE, NO_FILES, NO_URLS, Message
from cachewright.cooperation.warming import compile_apart, warm_up
from cachewright.model.tenant import SHARED

PEERS, COUNTS, CHUNK, MISSES = 50, 20_000, 50_000, 300_000
HEARD_AT_ONCE = 13  # Messages of that many counts fill a manager's inbox.


def scrambled(numbers):
    """Ids that look like 63 bits of a hash."""
    bits = numbers.astype(np.uint64)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ bits >> np.uint64(30)) * np.uint64(factor)
    return (bits >> np.uint64(1)).astype(np.int64)


class SyntheticFiles:
    """Stands for an array of FILE, and takes no memory."""

    def __init__(self, count, per_title):
        self.count = count
        self.per_title = per_title

    def __len__(self):
        return self.count

    def __getitem__(self, numbers):
        files = np.empty(len(numbers), FILE)
        files["url"] = scrambled(numbers)
        files["title"] = scrambled(numbers // self.per_title)
        return files


def files_of_a_peer(own_files, salt, count, rng):
    """Draw different files from all of a peer's. Every other one is ours, and the rest are that peer's alone."""
    files = np.empty(count, FILE)
    stride = len(own_files) // count
    for start in range(0, count, CHUNK):
        places = np.arange(start, min(start + CHUNK, count))
        files[places] = own_files[places * stride + rng.integers(stride, size=len(places))]
    for field in FILE.names:
        files[field][1::2] ^= salt
    return files


def hear_snapshot(manager, own_files, peer, now, rng):
    listed = files_of_a_peer(own_files, salt_of(peer), min(len(own_files), Limits().listed), rng)
    prices = dict.fromkeys(manager.used, 0.0)
    manager.hear([Message(peer, 1, now, True, prices, np.zeros(0, ASKED), listed, NO_URLS)], now)


def news_of(manager, own_files, peer, number, now, rng):
    asked = files_of_a_peer(own_files, salt_of(peer), min(len(own_files), COUNTS), rng)
    counts = np.zeros(len(asked), ASKED)
    counts[["url", "title"]] = asked
    counts["requests"] = counts["wholes"] = rng.zipf(2.5, len(asked))
    return Message(peer, number, now, False, dict.fromkeys(manager.used, 0.0), counts, NO_FILES, NO_URLS)


def salt_of(peer):
    return int(np.random.default_rng(list(peer.encode())).integers(2**63))


class Steps(dict):
    """Each step's CPU seconds in all and in its longest call, and the process's peak memory by its end."""

    @contextmanager
    def timing(self, name):
        began = time.process_time()
        yield
        seconds = time.process_time() - began
        step = self.setdefault(name, {"seconds": 0, "longest": 0})
        step["seconds"] += seconds
        step["longest"] = max(step["longest"], seconds)
        step["gigabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def adopt(steps, manager, files):
    for start in range(0, len(files), CHUNK):
        chunk = files[np.arange(start, min(start + CHUNK, len(files)))]
        with steps.timing("adopt_all"):
            manager.adopt_all(chunk, np.ones(len(chunk)), SHARED, 0.0)


def miss(manager, files, numbers, now):
    """Requests for these files, each of which is offered to the cache."""
    for url, title in files[numbers].tolist():
        file = File(url, title, SHARED)
        manager.count_miss(file, now)
        route = manager.route(file, now)
        manager.admit(file, 1, now, source=route.holder)
        manager.take_evicted()


def fill(steps, manager, files):
    """Fill it by misses, 300,000 to a sync."""
    for start in range(0, len(files), 1000):
        with steps.timing("filling, by the thousand"):
            miss(manager, files, np.arange(start, start + 1000), start / 5000)
        if start % 300_000 == 299_000:
            with steps.timing("sync"):
                manager.hear([manager.compose(start / 5000)], start / 5000)


def work(steps, manager, files, peers, now):
    """Pins, snapshots both ways, and three rounds of misses and news."""
    rng = np.random.default_rng(0)
    with steps.timing("set_pins"):
        manager.set_pins(files[np.arange(0, len(files), 100)])
    for peer in peers:
        with steps.timing("making and hearing a snapshot"):
            hear_snapshot(manager, files, peer, now, rng)
    for number in range(2, 5):
        for _ in range(MISSES // 1000):
            with steps.timing("misses, by the thousand"):
                miss(manager, files, len(files) + rng.integers(len(files), size=1000), now)
        now += 60
        with steps.timing("compose"):
            encode(manager.compose(now))
        for start in range(0, len(peers), HEARD_AT_ONCE):
            news = [news_of(manager, files, peer, number, now, rng) for peer in peers[start:][:HEARD_AT_ONCE]]
            with steps.timing("hearing news"):
                manager.hear(news, now)
    with steps.timing("snapshot"):
        encode(manager.snapshot(now))
    with steps.timing("drop_peer"):
        manager.drop_peer(peers[0])
    with steps.timing("contents and discard"):
        manager.discard(manager.contents()[::100])
        manager.take_evicted()


def main(folder, count, per_title, start):
    files = SyntheticFiles(int(count), int(per_title))
    saved = Path(folder) / "manager.npz"
    names = [str(number) for number in range(PEERS + 1)]
    place = np.random.default_rng(0).random(len(names))
    steps = Steps()
    with steps.timing("warm_up"):
        compile_apart()
        warm_up()
    if start == "restore":
        with steps.timing("restore"):
            manager = load_manager(saved, "0")
    else:
        manager = Manager("0", Region(names, abs(place - place[:, None]), 2 + place), {SHARED: len(files)})
    (fill if start == "fill" else adopt)(steps, manager, files)
    work(steps, manager, files, names[1:], 7200.0 if start == "restore" else 3600.0)
    with steps.timing("save"):
        save_manager(manager, saved)
    print(json.dumps(steps))


def run(scratch):
    for count in (1_000_000, 10_000_000):
        for per_title in (200, 1):
            for start in ("adopt", "restore"):
                alone = timed(sys.executable, "-m", __name__, scratch, count, per_title, start)
                steps = alone.summary
                del steps["warm_up"]
                slowest = max(steps, key=lambda name: steps[name]["longest"])
                measured = (
                    f"{alone.gigabytes:.2f} GB; adopting {steps['adopt_all']['seconds']:.1f} s; "
                    f"longest pause {steps[slowest]['longest']:.1f} s, in {slowest}"
                )
                yield Row(f"A manager with {count:,} synthetic files, {per_title} to a title: {start}", measured)


if __name__ == "__main__":
    main(*sys.argv[1:])
