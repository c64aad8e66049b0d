"""`cooperative` and `auto` against the other strategies, and one manager at full scale."""

import json
import sys
import time

from benchmarks.harness import SHARED, Row, cachewright, timed

OTHERS = "lru,lcd,edge-lru,siblings,cooperative,proactive,hybrid"
MEASURES = {"cost": "cost", "transit": "origin_traffic", "backbone": "backbone_traffic"}
FILES, PEERS, MISSES = 1_000_000, 50, 20_000


def costs(scratch, scenario, *flags):
    words = "--routing", "proxy", "--strategy", f"{OTHERS},auto", "--out", scratch / "out", "--json"
    return cachewright("replay", scenario, *words, *flags).summary["strategies"]


def enlarged(scratch, nodes):
    """The flags for caches five times as large."""
    import polars as pl

    if not nodes.exists():
        return "--capacity", 150_000_000
    capacity = pl.col("capacity").str.replace("GB", "000000000").cast(pl.Int64) * 5
    pl.read_csv(nodes, infer_schema=False).with_columns(capacity).write_csv(scratch / "nodes.csv")
    return "--nodes", scratch / "nodes.csv"


def manager():
    """Synthetic: each file is its own title, and one peer holds it. Then misses at a full cache."""
    import numpy as np

    from cachewright.cooperation.manager import File, Manager, Region
    from cachewright.cooperation.messages import ASKED, FILE, Message

    rng = np.random.default_rng(0)
    place = rng.random(PEERS + 1)
    region = Region([str(number) for number in range(PEERS + 1)], abs(place - place[:, None]), 2 + place)
    own = Manager("0", region, {"": 5000})
    url = rng.integers(2**63, size=FILES)
    messages = []
    for peer, held in enumerate(np.array_split(url, PEERS), 1):
        counts, gained = np.zeros(len(held), ASKED), np.zeros(len(held), FILE)
        counts["url"] = counts["title"] = gained["url"] = gained["title"] = held
        counts["requests"] = counts["wholes"] = rng.zipf(2, len(held))
        messages.append(Message(str(peer), 1, 60.0, False, {"": 0}, counts, gained, held[:0]))
    own.hear(messages, 60)

    def misses(start):
        for number, each in enumerate(url[rng.integers(FILES, size=MISSES)].tolist()):
            file, now = File(each, each, ""), start + number / 5000
            own.count([file], now)
            route = own.route(file, now)
            own.admit(file, 1, now, source=route.holder)
            own.take_evicted()

    misses(60)  # Fills the cache.
    started = time.process_time()
    misses(70)
    print(json.dumps({"rate": MISSES / (time.process_time() - started)}))


def savings(name, found):
    """Each measure as a share of lru's, beside the reactive strategy that is best at it."""
    reactive = {strategy: row for strategy, row in found.items() if row["kind"] == "reactive"}
    for title, key in MEASURES.items():
        share = {strategy: row[key] / found["lru"][key] for strategy, row in found.items()}
        best = min(reactive, key=share.get)
        yield Row(f"{name}: {title}", f"{share['cooperative']:.3f}× `lru`", beside=f"`{best}`: {share[best]:.3f}×")


def regret(found):
    """auto's cost ÷ that of the best other strategy."""
    return found["auto"]["cost"] / min(row["cost"] for strategy, row in found.items() if strategy != "auto")


def run(scratch):
    cachewright("demo", "--out", scratch / "demo", "--strategy", "none")
    yield from savings("The demo", costs(scratch, scratch / "demo/scenario.toml"))
    folders = {"MovieTweetings": SHARED / "data/traces/movies"}
    for name in ("viewing", "bursts"):
        timed(sys.executable, SHARED / f"bench/make_{name}.py", scratch / name)
        folders[f"Synthetic {name}"] = scratch / name
    for name, folder in folders.items():
        found = costs(scratch, folder / "scenario.toml")
        yield from savings(name, found)
        if name == "Synthetic viewing":
            share = found["cooperative"]["message_bytes"] / found["cooperative"]["traffic"]
            yield Row(f"{name}: the managers' messages", f"{share:.3%}", beside="The bytes served")
        larger = costs(scratch, folder / "scenario.toml", *enlarged(scratch, folder / "nodes.csv"))
        measured = f"{regret(found):.3f}×; with caches five times as large, {regret(larger):.3f}×"
        yield Row(f"{name}: the cost of `auto`", measured, beside="The best other strategy")
    words = "replay", scratch / "viewing/scenario.toml", "--out", scratch / "out", "--strategy"
    lru = cachewright(*words, "lru").cpu_seconds
    for strategy in ("cooperative", "auto"):
        seconds = cachewright(*words, strategy).cpu_seconds
        yield Row(f"A replay of synthetic viewing by `{strategy}`", f"{seconds:.0f} s", beside=f"`lru`: {lru:.0f} s")
    alone = timed(sys.executable, "-m", __name__)
    measured = f"{alone.summary['rate']:,.0f} misses/s, {alone.gigabytes:.2f} GB"
    yield Row("One manager's decisions, with 1M files and 50 peers", measured)


if __name__ == "__main__":
    manager()
