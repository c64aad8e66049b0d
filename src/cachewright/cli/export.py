"""cachewright export nginx"""

from pathlib import Path

from cachewright.cli import live
from cachewright.cli.console import say_notices, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.errors import CachewrightError, printable


def arguments(parser: Parser) -> None:
    parser.add_argument("server", choices=["nginx"], help="what to write the configuration for")
    parser.add_argument(
        "--out", type=Path, default=Path("nginx"), metavar="DIR", help="for a folder for each cache (default: nginx)"
    )
    live.add_front(parser, "on loopback, the port below each cache's address")
    live.add_keys(parser)
    parser.usage = f"{parser.prog} nginx [SCENARIO] [options]"


def run(given: Arguments) -> None:
    from cachewright.control.controller.inventory.deployment import read_deployment
    from cachewright.control.export import export_nginx
    from cachewright.control.node.nginx.build import Build, find_nginx, inspect_nginx
    from cachewright.settings.scenario_file import load_settings

    own, front = given.own, live.front(given)
    with status("Planning"):
        deployment = read_deployment(load_settings(own.scenario, given.keys))
        try:
            build = inspect_nginx(find_nginx())
        except CachewrightError:
            build = Build()
        if not build.has_lua:
            deployment.notices.warn("No nginx with the Lua module is installed here, so the files do without it.")
        folders = export_nginx(deployment, own.out, front, build)
    say_notices(deployment.notices)
    print(f"Wrote nginx.conf and pins.csv for {len(folders):,} caches. To start one:")
    print(printable(f"  nginx -p {folders[0].absolute()}/ -e logs/error.log -c nginx.conf"))
