"""cachewright controller"""

import logging
import time
from contextlib import closing
from pathlib import Path

from cachewright.cli import live
from cachewright.cli.console import say, say_notices
from cachewright.cli.flags import Arguments, Parser
from cachewright.errors import CachewrightError, printable

_RETRY_SECONDS = 60


def arguments(parser: Parser) -> None:
    parser.add_argument(
        "--state",
        type=Path,
        default=Path("state"),
        metavar="DIR",
        help="for its database and the tokens (default: state)",
    )
    parser.add_argument("--listen", default="8700", metavar="[HOST:]PORT", help="default: 127.0.0.1:8700")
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
    from cachewright.control.controller.controller import Controller
    from cachewright.control.controller.deployment import read_deployment
    from cachewright.control.controller.serving import serving
    from cachewright.control.nginx.process import write_private
    from cachewright.io.names import file_name
    from cachewright.io.scenario_file import load_settings

    own = given.own
    address, certificate = live.address("listen", own.listen), live.certificate(given)
    deployment = read_deployment(load_settings(own.scenario, given.keys))
    say_notices(deployment.notices)
    controller = Controller(deployment, own.state, own.silence)
    (own.state / "agents").mkdir(exist_ok=True)
    write_private(own.state / "operator.token", controller.operator_token.encode())
    for name, token in controller.tokens.items():
        write_private(own.state / "agents" / f"{file_name(name)}.token", token.encode())
    with closing(controller.store), serving(controller, address, certificate) as url:
        say(f"Serving on {url}. The tokens are in {own.state}: operator.token, and one for each agent in agents/.")
        while True:
            try:
                controller.replan_if_due(apply=not own.approve)
                controller.problem = ""
            except (CachewrightError, OSError, MemoryError) as error:
                controller.problem = f"The last replan failed, so the generation before it stays: {error}"
                logging.getLogger("cachewright").warning("%s", printable(controller.problem))
                time.sleep(_RETRY_SECONDS)
            time.sleep(0.5)
