"""cachewright sign"""

import re
import time
from pathlib import Path
from urllib.parse import SplitResult, urlsplit
from urllib.parse import quote as percent_encoded

from cachewright.cli import live
from cachewright.cli.flags import Arguments, Parser
from cachewright.errors import InputError, quote, some
from cachewright.settings.keys.live import LiveKeys


def arguments(parser: Parser) -> None:
    parser.add_scenario()
    parser.usage = f"{parser.prog} [SCENARIO] URL [options]"
    parser.add_argument("url", metavar="URL", help="as a viewer asks for it, with its scheme and any port")
    parser.add_argument("--expires", default="1h", metavar="TIME", help="from now (default: 1h)")
    parser.add_argument(
        "--folder", action="store_true", help="cover all under the URL's folder, so that a playlist's segments play"
    )
    parser.add_argument("--keys", type=Path, metavar="FILE", help="a JWK Set with a private key (default: the host's)")
    parser.add_keys(LiveKeys, only=["tenants", "auth"])


def run(given: Arguments) -> None:
    live.require_extra()
    from cachewright.control.controller.inventory.tenants import read_host
    from cachewright.control.signing.jwk import read_key_set
    from cachewright.control.signing.links import SIGNERS, Link
    from cachewright.formats.quantities import parse_duration
    from cachewright.settings.scenario_file import load_settings

    own = given.own
    url = _normal_url(own.url)
    try:
        expires = int(time.time() + min(parse_duration(own.expires, None), 2**31))
    except ValueError as error:
        raise InputError(f"--expires {quote(own.expires)} {error}.") from None
    host, keys_file = read_host(load_settings(own.scenario, given.keys), url.hostname or "")
    if host.auth not in SIGNERS:
        raise InputError(f"{host.name} takes no signed links. Set its auth to one of {some(SIGNERS)}.")
    keys = read_key_set(own.keys or keys_file) if keys_file else []
    signature = SIGNERS[host.auth](Link(url, expires, own.folder, host, keys))
    print(f"{url.geturl()}{'&' if url.query else '?'}{signature}")


def _normal_url(text: str) -> SplitResult:
    from cachewright.control.signing.links import normal_escapes

    if not re.fullmatch(r"(?i)https?://[\w.-]+(:\d{1,5})?/[^#]*", text.strip(), re.ASCII):
        raise InputError(f"{quote(text)} is not a URL. Write one such as https://films.example/vod/dune/index.m3u8")
    url = urlsplit(normal_escapes(percent_encoded(text.strip(), safe="%/:?=&@!$'()*+,;[]", errors="replace")))
    return url._replace(netloc=url.netloc.lower().removesuffix(":443" if url.scheme == "https" else ":80"))
