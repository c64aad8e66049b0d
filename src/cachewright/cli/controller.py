"""cachewright controller"""

from contextlib import closing
from pathlib import Path

from cachewright.cli import live
from cachewright.cli.console import say, say_notices
from cachewright.cli.flags import Arguments, Parser


def arguments(parser: Parser) -> None:
    parser.add_argument(
        "--state",
        type=Path,
        default=Path("state"),
        metavar="DIR",
        help="for its database and the tokens (default: state)",
    )
    parser.add_argument(
        "--backup", type=Path, metavar="FILE", help="only copy the state to this file; safe while a controller runs"
    )
    live.add_listen(parser, "for the API (default: 127.0.0.1:8700)")
    parser.add_argument(
        "--approve", action="store_true", help="leave each scheduled generation as a preview, for you to apply"
    )
    parser.add_argument(
        "--silence",
        type=float,
        default=60,
        metavar="SECONDS",
        help="after which a cache leaves the routes (default: 60)",
    )
    live.add_tls(parser, "serve the API over TLS")
    live.add_keys(parser)


def run(given: Arguments) -> None:
    live.require_extra()
    if given.own.backup is None:
        _serve(given)
    else:
        _back_up(given.own.state, given.own.backup)


def _back_up(state: Path, copy: Path) -> None:
    from cachewright.control.controller.store import DATABASE
    from cachewright.formats.database import back_up

    back_up(state / DATABASE, copy)
    say(f"Wrote {copy}. To restore it, put it in an empty state folder as {DATABASE}. It holds the secrets.")


def _serve(given: Arguments) -> None:
    from cachewright.control.controller.controller import Controller
    from cachewright.control.controller.inventory.deployment import read_deployment
    from cachewright.control.controller.inventory.managers import refuse_with_managers
    from cachewright.control.controller.schedule import keep_to_schedule
    from cachewright.control.controller.web.serving import serving
    from cachewright.control.node.nginx.process import write_private
    from cachewright.formats.names import file_name
    from cachewright.settings.scenario_file import load_settings

    own = given.own
    addresses, certificate = live.listen(given, "8700"), live.certificate(given)
    deployment = read_deployment(load_settings(own.scenario, given.keys))
    if own.approve:
        refuse_with_managers(deployment.settings, "no plan waits for --approve", "Leave the flag out.")
    say_notices(deployment.notices)
    controller = Controller(deployment, own.state, own.silence)
    (own.state / "agents").mkdir(exist_ok=True)
    write_private(own.state / "operator.token", controller.operator_token.encode())
    for name, token in controller.tokens.items():
        write_private(own.state / "agents" / f"{file_name(name)}.token", token.encode())
    with closing(controller.store), serving(controller, addresses, certificate) as url:
        say(f"Serving on {url}. The tokens are in {own.state}: operator.token, and one for each agent in agents/.")
        keep_to_schedule(controller, apply=not own.approve)
