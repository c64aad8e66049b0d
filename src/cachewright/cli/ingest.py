"""cachewright ingest"""

import time
from pathlib import Path
from typing import Any

from cachewright.cli.console import progress, say_notices, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.errors import printable
from cachewright.model import units
from cachewright.model.notices import Notices
from cachewright.settings.keys.demand import DemandKeys
from cachewright.settings.keys.live import LiveKeys
from cachewright.settings.keys.logs import LogKeys
from cachewright.settings.keys.network import NetworkKeys
from cachewright.settings.keys.planning import PlanningKeys
from cachewright.settings.keys.replay import ReplayKeys

_MOST_FORMATS = 5


def arguments(parser: Parser) -> None:
    parser.usage = f"{parser.prog} LOG... --out FILE [options]"
    parser.add_argument("paths", nargs="*", metavar="LOG", help="files, folders or globs; - is standard input")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the trace: .parquet or .csv")
    parser.add_argument("--scenario", type=Path, metavar="FILE", help="take the keys from this TOML file")
    parser.add_json()
    parser.add_keys(LogKeys)
    parser.add_keys(NetworkKeys, only=["topology", "costs", "origin", "nodes", "sites"])
    parser.add_keys(DemandKeys, only=["key"])
    parser.add_keys(LiveKeys, only=["tenants"])
    parser.add_keys(ReplayKeys, only=["sample"])
    parser.add_keys(PlanningKeys, only=["seed", "scheduler"])


def run(given: Arguments) -> None:
    from cachewright.formats import outputs
    from cachewright.scenario.ingest import ingest
    from cachewright.settings.scenario_file import load_settings

    logs = [*given.own.paths, *given.keys.get("logs", [])]
    settings, notices = load_settings(given.own.scenario, given.keys | {"logs": logs or None}), Notices()
    with status("Reading the logs") as update:
        read = ingest(settings, given.own.out, notices, progress(update, "Reading the logs"))
    say_notices(notices)
    if given.own.json:
        summary = outputs.summary_head("ingest", time.perf_counter() - given.started, read, notices)
        print(outputs.as_json(summary), end="")
        return
    for reading in read["formats"][:_MOST_FORMATS]:
        _show(reading)
    if len(read["formats"]) > _MOST_FORMATS:
        print(f"--json lists all {len(read['formats'])} ways in which the files were read.")
    found = f"{units.count(read['sites'], 'site')} and {units.count(read['items'], 'item')}"
    print(f"Kept {read['kept']:,} of {units.count(read['lines'], 'line')}, from {found}.")
    for reason, count in read["skipped"].items():
        print(f"  {count:>12,}  {reason}")
    if "sample" in read:
        print(f"The sample, {100 * read['sample']:g}% of the URLs, has {units.count(read['sampled'], 'request')}.")
    print(f"Trace: {given.own.out}")


def _show(reading: dict[str, Any]) -> None:
    print(printable(f"Read as {reading['format']}. From {reading['example']}:"))
    width = max(len(taken["column"]) for taken in reading["fields"].values())
    for field, taken in reading["fields"].items():
        print(printable(f"  {field:<16}{taken['column']:<{width}}  {taken['value']}"))
