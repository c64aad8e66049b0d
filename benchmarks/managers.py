"""Live managers: hits and misses on real nginx."""

import os
import shutil
import statistics
import time
from contextlib import ExitStack

from benchmarks.harness import Row
from benchmarks.live import HOST, PLAIN, miss_rate, rate
from benchmarks.servers import our_cache, plain_nginx


def on_nginx(scratch):
    (scratch / "files").mkdir()
    for name, size in (("small", 20_000), ("large", 2_000_000)):
        (scratch / "files" / name).write_bytes(os.urandom(size))
    with ExitStack() as stack:
        plain = plain_nginx(stack, scratch, "root files; expires 1d; location /vod/ { try_files /large =404; }")
        ports = {}
        for strategy in ("lru", "cooperative"):
            keys = {"strategy": strategy, "key": "^/vod/([^/]+)/", "capacity": "1GB"}
            _, agent, ports[strategy] = our_cache(stack, scratch / strategy, HOST, plain, **keys)
            while agent.problems.by_part():
                agent.round()
        time.sleep(1)
        for name in ("small", "large"):
            share = statistics.median(
                rate(ports["cooperative"], f"/{name}") / rate(plain, f"/{name}") for _ in range(5)
            )
            size = (scratch / "files" / name).stat().st_size / 1e6
            yield Row(f"Hits under `cooperative` on a file of {size:g} MB", f"{share:.2f}× the rate", PLAIN)
        share = statistics.median(
            miss_rate(ports["cooperative"], "vod", scratch) / miss_rate(ports["lru"], "vod", scratch) for _ in range(3)
        )
        yield Row("Misses of 2 MB under `cooperative`", f"{share:.2f}× the rate", "The same cache under `lru`")


def run(scratch):
    if shutil.which("wrk"):
        yield from on_nginx(scratch)
