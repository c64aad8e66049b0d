"""cachewright agent"""

import os
import re
import ssl
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from cachewright.cli import live
from cachewright.cli.console import say
from cachewright.cli.flags import Arguments, Parser
from cachewright.errors import InputError, quote


def arguments(parser: Parser) -> None:
    parser.add_argument(
        "--controller", default="http://127.0.0.1:8700", metavar="URL", help="default: http://127.0.0.1:8700"
    )
    parser.add_argument(
        "--token-file", type=Path, required=True, metavar="FILE", help="this cache's token, from the controller"
    )
    parser.add_argument(
        "--state", type=Path, required=True, metavar="DIR", help="nginx's folder, with the cached files"
    )
    live.add_front(parser, "127.0.0.1:8080")
    parser.add_argument(
        "--peer-listen", metavar="[HOST:]PORT", help="for other caches (default: its address in `agents`)"
    )
    parser.add_argument(
        "--inner-port", type=int, default=8082, metavar="PORT", help="on loopback, for nginx itself (default: 8082)"
    )
    parser.add_argument("--poll", type=float, default=5, metavar="SECONDS", help="between rounds (default: 5)")
    parser.add_argument(
        "--ca-file", type=Path, metavar="FILE", help="trust this authority for the controller's certificate"
    )


def run(given: Arguments) -> None:
    live.require_extra()
    from cachewright.control.node.agent.access_log import AccessLog
    from cachewright.control.node.agent.agent import Agent, open_state
    from cachewright.control.node.agent.pace import Pace
    from cachewright.control.node.agent.uplink import Uplink
    from cachewright.control.node.nginx.process import Nginx

    own = given.own
    if not re.fullmatch(r"https?://[\w.\[\]:-]+(/[!-~]*)?", own.controller):
        raise InputError(
            f"--controller {quote(own.controller)} is not a URL. Write one such as https://controller.example:8700"
        )
    if not 0 < own.poll <= 3600:
        raise InputError(f"--poll {own.poll:g} is not from above 0 to 3600 seconds.")
    live.address("inner-port", str(own.inner_port))
    peers = own.peer_listen and live.address("peer-listen", own.peer_listen)
    local = replace(live.front(given, "8080"), inner_port=own.inner_port, peer_listen=peers)
    try:
        token, trust = own.token_file.read_text("utf-8-sig").strip(), ssl.create_default_context(cafile=own.ca_file)
    except (OSError, UnicodeError) as error:
        raise InputError(f"--token-file or --ca-file can't be read: {error}") from None
    if not re.fullmatch(r"[0-9a-f]+", token):
        raise InputError(
            f"{own.token_file} doesn't hold a token. Copy this cache's file from the controller's agents/."
        )
    if os.geteuid() == 0:
        say("warning: nginx will run as root. Run the agent as a user of its own.")
    state = open_state(own.state)
    uplink = Uplink(own.controller, token, state, AccessLog(own.state / "logs"), trust)
    with closing(Agent(state, Nginx(own.state, local), uplink, Pace(own.poll))) as agent:
        addresses = " and ".join(local.listen)
        say(f"Running nginx from {own.state}, for clients on {addresses}. It goes on serving when the agent stops.")
        agent.run()
