"""What the commands of the live system share."""

import logging
import re
from importlib.util import find_spec
from ipaddress import ip_network
from pathlib import Path
from typing import TYPE_CHECKING

from cachewright.cli.flags import Arguments, Parser
from cachewright.errors import InputError, quote
from cachewright.settings.model import Settings

if TYPE_CHECKING:
    from cachewright.control.node.nginx.config import Local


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
    from cachewright.control.protocol.fields import parse_address

    try:
        return parse_address(text)
    except ValueError as error:
        raise InputError(f"--{flag} {quote(text)} {error}.") from None


def add_listen(parser: Parser, purpose: str) -> None:
    parser.add_argument("--listen", action="append", metavar="[HOST:]PORT", help=f"{purpose}; repeat it for more")


def listen(given: Arguments, *default: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(address("listen", text) for text in given.own.listen or default))


def add_front(parser: Parser, default: str) -> None:
    """The flags for nginx's side toward clients."""
    add_listen(parser, f"for clients, after http:// or https:// if it serves both (default: {default})")
    add_tls(parser, "serve the hosts that have no certificate of their own")
    parser.add_argument(
        "--trust-proxy",
        action="append",
        default=[],
        metavar="PREFIX",
        help="take clients' addresses from the X-Forwarded-For of load balancers here; repeat it for more",
    )
    parser.add_argument("--proxy-protocol", action="store_true", help="they send the PROXY protocol instead")


def front(given: Arguments, *default_listen: str) -> "Local":
    from cachewright.control.node.nginx.config import Local

    try:
        proxies = tuple(str(ip_network(text.strip(), strict=False)) for text in given.own.trust_proxy)
    except ValueError as error:
        raise InputError(f"--trust-proxy: {error}. Write one such as 192.0.2.0/24") from None
    if given.own.proxy_protocol and not proxies:
        raise InputError("--proxy-protocol needs --trust-proxy, to say who may speak for a client.")
    files = certificate(given)
    is_tls: dict[str, bool] = {}
    for text in given.own.listen or default_listen:
        where, uses_tls = _front_address(text, has_certificate=files is not None)
        if is_tls.setdefault(where, uses_tls) != uses_tls:
            raise InputError(f"--listen has {where} for both HTTP and HTTPS. Give each its own port.")
    tls_listen = tuple(where for where, uses_tls in is_tls.items() if uses_tls)
    if files and is_tls and not tls_listen:
        raise InputError("--tls-cert is given, but every --listen is for http://. Add one for https://.")
    return Local(tuple(is_tls), 0, "", None, files, proxies, given.own.proxy_protocol, tls_listen)


def _front_address(text: str, *, has_certificate: bool) -> tuple[str, bool]:
    """Return an address, and whether it is for HTTPS. One with no scheme is if there is a certificate."""
    found = re.fullmatch(r"(?i)(https?)://(.*?)/?", text.strip())
    if found is None:
        return address("listen", text), has_certificate
    uses_tls = found[1].lower() == "https"
    has_port = re.search(r"(^|:)\d+$", found[2])
    return address("listen", found[2] if has_port else f"{found[2]}:{443 if uses_tls else 80}"), uses_tls


def require_extra() -> None:
    if not all(map(find_spec, ("cryptography", "fastapi", "httpx", "prometheus_client", "uvicorn"))):
        raise InputError("This command needs the live system. Install cachewright with its extra, [live].")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logging.getLogger("cachewright").handlers = [handler]
