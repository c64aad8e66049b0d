"""cachewright ingest"""

import time
from pathlib import Path

from cachewright.cli.console import say_notices, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.io.settings import DemandKeys, LogKeys, NetworkKeys
from cachewright.model import units
from cachewright.model.notices import Notices


def arguments(parser: Parser) -> None:
    parser.usage = f"{parser.prog} LOG... --out FILE [options]"
    parser.add_argument("paths", nargs="*", metavar="LOG", help="files, folders or globs; - is standard input")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the trace: .parquet or .csv")
    parser.add_argument("--scenario", type=Path, metavar="FILE", help="take the keys from this TOML file")
    parser.add_json()
    parser.add_keys(LogKeys)
    parser.add_keys(NetworkKeys, only=["topology", "costs", "origin", "nodes", "sites"])
    parser.add_keys(DemandKeys, only=["key"])


def run(given: Arguments) -> None:
    from cachewright.io import outputs
    from cachewright.io.ingest import ingest
    from cachewright.io.scenario_file import load_settings

    logs = [*given.own.paths, *given.keys.get("logs", [])]
    settings, notices = load_settings(given.own.scenario, given.keys | {"logs": logs or None}), Notices()
    with status("Reading logs"):
        read = ingest(settings, given.own.out, notices)
    say_notices(notices)
    if given.own.json:
        summary = outputs.summary_head("ingest", time.perf_counter() - given.started, read, notices)
        print(outputs.as_json(summary), end="")
        return
    found = f"{units.count(read['sites'], 'site')} and {units.count(read['items'], 'item')}"
    print(f"Kept {read['kept']:,} of {units.count(read['lines'], 'line')}, from {found}.")
    for reason, count in read["skipped"].items():
        print(f"  {count:>12,}  {reason}")
    print(f"Trace: {given.own.out}")
