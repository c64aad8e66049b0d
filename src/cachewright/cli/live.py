"""What the commands of the live system share."""

import logging
import re
from importlib.util import find_spec
from pathlib import Path

from cachewright.cli.flags import Arguments, Parser
from cachewright.errors import InputError, quote
from cachewright.io.settings import Settings


def add_keys(parser: Parser) -> None:
    parser.add_scenario()
    parser.add_keys(*Settings.__bases__)


def add_tls(parser: Parser, purpose: str) -> None:
    parser.add_argument("--tls-cert", type=Path, metavar="FILE", help=f"{purpose}, with this certificate chain")
    parser.add_argument("--tls-key", type=Path, metavar="FILE", help="and this key")


def certificate(given: Arguments) -> tuple[str, str] | None:
    paths = given.own.tls_cert, given.own.tls_key
    if not any(paths):
        return None
    if not all(paths):
        raise InputError("--tls-cert and --tls-key go together. Give both.")
    for path in (path for path in paths if not path.is_file() or re.search(r"[$\n]", str(path.absolute()))):
        raise InputError(f"{quote(path, 300)} is not a file, or has a $ in its path. Give a PEM file.")
    return str(paths[0].absolute()), str(paths[1].absolute())


def address(flag: str, text: str) -> str:
    from cachewright.control.protocol import parse_address

    try:
        return parse_address(text)
    except ValueError as error:
        raise InputError(f"--{flag} {quote(text)} {error}.") from None


def require_extra() -> None:
    if not all(map(find_spec, ("fastapi", "httpx", "prometheus_client", "uvicorn"))):
        raise InputError("This command needs the live system. Install cachewright with its extra, [live].")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logging.getLogger("cachewright").handlers = [handler]
