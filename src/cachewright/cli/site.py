"""cachewright site"""

import re

from cachewright.cli.console import finish, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.errors import InputError, quote
from cachewright.settings.keys.demand import DemandKeys
from cachewright.settings.keys.live import LiveKeys
from cachewright.settings.keys.logs import LogKeys
from cachewright.settings.keys.network import NetworkKeys
from cachewright.settings.keys.planning import PlanningKeys

_SWEEP_POINTS = 12


def arguments(parser: Parser) -> None:
    parser.add_scenario()
    parser.usage = f"{parser.prog} [SCENARIO] --caches K [options]"
    parser.add_argument("--caches", type=int, required=True, metavar="K", help="how many edge caches")
    parser.add_argument("--origins", type=int, default=1, metavar="K", help="how many origins (default: 1)")
    parser.add_argument(
        "--method", default="optimal", metavar="NAME", help="optimal (the default), k-center, swing, pop or cls"
    )
    for flag, purpose in (
        ("fix", "must be an edge"),
        ("fix-origin", "must be an origin"),
        ("exclude", "may be neither"),
    ):
        parser.add_argument(f"--{flag}", action="append", default=[], metavar="NODE", help=f"a node that {purpose}")
    parser.add_argument(
        "--sweep",
        nargs="?",
        const="",
        metavar="K,...",
        help="also try these numbers of caches: 2,4,8 or 1-10 (alone: up to 2K)",
    )
    parser.add_outputs()
    parser.add_keys(NetworkKeys, LogKeys, DemandKeys)
    parser.add_keys(LiveKeys, only=["tenants"])
    parser.add_keys(PlanningKeys, only=["max_utilisation", "peak_factor", "gap", "time_limit", "seed"])


def run(given: Arguments) -> None:
    from cachewright.api.scenario import load_scenario
    from cachewright.api.siting import site
    from cachewright.formats.outputs import check_folder

    own = given.own
    if own.scenario is None and (own.sweep or "").endswith(".toml"):
        own.scenario, own.sweep = own.sweep, ""
    scenario, sweep = load_scenario(own.scenario, **given.keys), _counts(own.sweep, own.caches)
    check_folder(own.out)
    with status("Choosing sites. Ctrl-C keeps the best so far."):
        result = site(
            scenario,
            own.caches,
            own.origins,
            own.method,
            fix=own.fix,
            fix_origin=own.fix_origin,
            exclude=own.exclude,
            sweep=sweep,
        )
    finish(result, given, {"Sites": "sites.csv"})


def _counts(text: str | None, caches: int) -> list[int]:
    if text is None:
        return []
    if not text:
        return [caches, *range(0, 2 * caches + 1, max(1, 2 * caches // _SWEEP_POINTS))]
    ranges = [re.fullmatch(r"\s*(\d{1,4})\s*(?:(?:-|\.\.)\s*(\d{1,4})\s*)?", part) for part in text.split(",")]
    if not all(ranges):
        raise InputError(f"--sweep {quote(text)} can't be read. Write numbers of caches, such as 2,4,8 or 1-10.")
    return [count for match in ranges if match for count in range(int(match[1]), int(match[2] or match[1]) + 1)]
