"""python -m benchmarks [NAME...]: run the benchmarks, each beside its peer or baseline, and print a table."""

import os
import platform
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.harness import SHARED

NAMES = (
    "startup",
    "logs",
    "greedy",
    "certified",
    "cluster",
    "links",
    "replay",
    "large_traces",
    "cooperation",
    "methods",
    "siting",
    "live",
    "tenants",
    "http_caching",
    "crowds",
    "controller",
    "managers",
    "storage",
    "tracking",
    "many_peers",
    "reproduce",
)


def main():
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
    if not SHARED.is_dir():
        sys.exit("The benchmarks need the instances and the scorer in ../shared.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| What | Measured | Peer or baseline |\n|---|---|---|")
    for name in sys.argv[1:] or NAMES:
        with tempfile.TemporaryDirectory() as scratch:
            for row in import_module(f"benchmarks.{name}").run(Path(scratch)):
                print(f"| {row.what} | {row.measured} | {row.beside} |", flush=True)


if __name__ == "__main__":
    main()
