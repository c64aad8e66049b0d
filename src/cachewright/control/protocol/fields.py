"""What all messages are made of."""

import hashlib
import re
from functools import cache
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from cachewright.model.naming import is_plain_url
from cachewright.model.tenant import ADDRESS

# An agent that doesn't say speaks 1: it purges only titles, and reports no usage. Up to 2, messages go by number.
PROTOCOL = 3
_LONGEST_LABEL = 20


def _plain(url: str) -> str:
    if not is_plain_url(url):
        raise ValueError("must be a host and a path, with no scheme, space or non-ASCII character")
    return url


Url = Annotated[str, AfterValidator(_plain)]
Amount = Annotated[float, Field(ge=0, le=1e18, allow_inf_nan=False)]
Moment = Annotated[float, Field(ge=0, le=1e10, allow_inf_nan=False)]


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, hide_input_in_errors=True)  # It may have secrets.


@cache
def label_of(name: str) -> str:
    """Spell a site's or a server's name for a header, a log or nginx's configuration: in a-z, 0-9 and hyphens."""
    letters = re.sub("[^a-z0-9]", "", name.lower())
    if letters == name and len(name) <= _LONGEST_LABEL:
        return name
    digest = hashlib.sha256(name.encode()).hexdigest()[:10]
    return f"{letters[: _LONGEST_LABEL - len(digest) - 1] or 'x'}-{digest}"


def parse_address(text: str) -> str:
    """Read HOST:PORT. A port alone is on loopback."""
    address = f"127.0.0.1:{text.strip()}" if text.strip().isdigit() else text.strip().lower()
    if not re.fullmatch(ADDRESS, address) or not 0 < int(address.rpartition(":")[2]) < 65_536:
        raise ValueError("is not HOST:PORT. Write one such as 192.0.2.1:8081")
    return address
