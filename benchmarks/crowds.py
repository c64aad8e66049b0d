"""Crowds for one uncached file, and the rate of misses beside a plain nginx cache."""

import os
import re
import shutil
import socket
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from benchmarks.harness import Row
from benchmarks.live import HOST, miss_rate
from benchmarks.servers import our_cache, our_tiers, plain_nginx

VIEWERS, LENGTH, SECONDS = 200, 200_000_000, 8
PLAIN_CACHE = "proxy_cache_path cache keys_zone=one:64m levels=2 use_temp_path=off;"


def plain_cache(stack, folder, origin):
    upstream = f"upstream origin {{ server 127.0.0.1:{origin}; keepalive 16; }}"
    proxy = 'proxy_pass http://origin; proxy_cache one; proxy_http_version 1.1; proxy_set_header Connection "";'
    return plain_nginx(stack, folder, f"location / {{ {proxy} }}", PLAIN_CACHE + upstream)


def watch(port, path, headers):
    """Returns the seconds until the body's first byte."""
    began, buffer = time.perf_counter(), bytearray(1 << 20)
    with socket.create_connection(("127.0.0.1", port)) as connection, connection.makefile("rb") as response:
        connection.sendall(f"GET {path} HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\n{headers}\r\n".encode())
        while response.readline().strip():
            pass
        received = len(response.read(1))
        first_byte = time.perf_counter() - began
        while count := response.readinto(buffer):
            received += count
    assert received == LENGTH
    return first_byte


def crowd(port, log, headers):
    path = f"/large/{os.urandom(4).hex()}"
    with ThreadPoolExecutor(VIEWERS) as pool:
        longest = max(pool.map(lambda _: watch(port, path, headers), range(VIEWERS)))
    time.sleep(1.5)  # For the origin's log.
    sent = sum(map(int, re.findall(rf'{path} HTTP/1.1" \d+ (\d+)', log.read_text())))
    return f"{sent / LENGTH:.2f}× its size from the origin, and every first byte within {longest:.1f} s"


def run(scratch):
    sizes = {"small": 20_000, "segment": 2_000_000, "large": LENGTH}
    (scratch / "origin").mkdir()
    for name, size in sizes.items():
        (scratch / "origin" / name).write_bytes(os.urandom(size))
    with ExitStack() as stack:
        files = "location ~ ^/(\\w+)/ { try_files /$1 =404; }"
        paced = f"location ^~ /large/ {{ try_files /large =404; limit_rate {LENGTH // SECONDS}; }}"
        origin = plain_nginx(stack, scratch / "origin", f"root .; expires 1d; {files} {paced}")
        log = scratch / "origin/access.log"
        one = our_cache(stack, scratch / "one", HOST, origin, strategy="lru", capacity="100GB")[2]
        two = our_tiers(stack, scratch / "two", HOST, origin, strategy="cooperative")
        what = f"{VIEWERS} viewers of an uncached file of {LENGTH / 1e6:g} MB that takes {SECONDS} s to come"
        yield Row(f"{what}, at one cache", crowd(one, log, ""))
        yield Row("The same, through two tiers that cooperate", crowd(two, log, ""))
        yield Row("The same, asking for `bytes=0-`", crowd(two, log, "Range: bytes=0-\r\n"))
        if not shutil.which("wrk"):
            return
        plain = plain_cache(stack, scratch / "plain", origin)
        for name in ("small", "segment"):
            share = statistics.median(miss_rate(one, name, scratch) / miss_rate(plain, name, scratch) for _ in range(3))
            yield Row(f"Misses of {sizes[name] / 1e6:g} MB", f"{share:.2f}× the rate", "A plain nginx cache")
