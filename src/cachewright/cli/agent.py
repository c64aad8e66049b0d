"""cachewright agent"""

import os
import re
import resource
import ssl
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cachewright.cli import live
from cachewright.cli.console import say
from cachewright.cli.flags import Arguments, Parser
from cachewright.errors import InputError, quote

if TYPE_CHECKING:
    from cachewright.control.node.storage.disks import DiskOption

_LEAST_SIZE = 1e5


def arguments(parser: Parser) -> None:
    parser.add_argument(
        "--controller", default="http://127.0.0.1:8700", metavar="URL", help="default: http://127.0.0.1:8700"
    )
    parser.add_argument(
        "--token-file", type=Path, required=True, metavar="FILE", help="this cache's token, from the controller"
    )
    parser.add_argument(
        "--state", type=Path, required=True, metavar="DIR", help="nginx's folder, with the logs and the index"
    )
    parser.add_argument(
        "--disk",
        action="append",
        default=[],
        metavar="PATH[=SIZE]",
        help="a file system for content, of which it uses SIZE or 90%%; repeat it for more (default: the state folder)",
    )
    parser.add_argument(
        "--log-space", metavar="SIZE", help="for all its logs (default: 2GB, or a tenth of the state's file system)"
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
    from cachewright.control.node.agent.agent import Agent
    from cachewright.control.node.agent.pace import Pace
    from cachewright.control.node.agent.state import State
    from cachewright.control.node.agent.uplink import Uplink, read_token
    from cachewright.control.node.nginx.build import INSTALL_LUA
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
    # If nginx asked for more, it would be left with the soft limit, which is often 1,024.
    if (most_files := resource.getrlimit(resource.RLIMIT_NOFILE)[1]) != resource.RLIM_INFINITY:
        local = replace(local, tuning=local.tuning._replace(most_files=most_files))
    disks = _disks(own.disk)
    log_space = own.log_space and _size("log-space", own.log_space, own.log_space)
    read_token(own.token_file)
    try:
        trust = ssl.create_default_context(cafile=own.ca_file)
    except OSError as error:
        raise InputError(f"--ca-file can't be read: {error}") from None
    if os.geteuid() == 0:
        say("warning: nginx will run as root. Run the agent as a user of its own.")
    state = State(own.state)
    nginx = Nginx(own.state, local)
    if disks and not nginx.build.has_lua:
        raise InputError(f"--disk needs nginx's Lua module. {INSTALL_LUA}")
    uplink = Uplink(own.controller, partial(read_token, own.token_file), state, AccessLog(own.state / "logs"), trust)
    with closing(Agent(state, nginx, uplink, Pace(own.poll), disks=disks, log_space=log_space)) as agent:
        addresses = " and ".join(local.listen)
        say(f"Running nginx from {own.state}, for clients on {addresses}. It goes on serving when the agent stops.")
        agent.run()


def _disks(texts: list[str]) -> list["DiskOption"]:
    from cachewright.control.node.storage.disks import DiskOption

    disks = list[DiskOption]()
    for text in texts:
        name, _, size = text.rpartition("=") if re.search("=[^/]*$", text) else (text, "", None)
        if not name.strip() or re.search(r"[\x00-\x1f]|[\ud800-\udfff]", name):
            raise InputError(f"--disk {quote(text)} is not a path. Write one such as /mnt/disk1 or /mnt/disk1=8TB")
        path = Path(os.path.abspath(Path(name.strip()).expanduser()))  # noqa: PTH100
        for other in disks:
            if path.resolve().is_relative_to(other.path.resolve()) or other.path.resolve().is_relative_to(
                path.resolve()
            ):
                raise InputError(f"--disk {path} and {other.path} are one folder, or one is in the other. Drop one.")
        disks.append(DiskOption(path, None if size is None else _size("disk", text, size)))
    return disks


def _size(flag: str, text: str, size: str) -> float:
    from cachewright.formats.quantities import parse_size

    try:
        amount = parse_size(size)
    except ValueError as error:
        raise InputError(f"--{flag} {quote(text)}: the size {error}.") from None
    if not _LEAST_SIZE <= amount < 1e18:
        raise InputError(f"--{flag} {quote(text)} is not a size from 100kB up. Give it a unit, as in 500GB.")
    return amount
