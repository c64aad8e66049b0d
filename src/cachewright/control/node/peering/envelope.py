"""A message as it travels: a signature, a line of JSON that says who sent it to whom and when, and the payload."""

import hmac
import json
from typing import NamedTuple, Self

from cachewright.errors import CachewrightError

_SIGNATURE = 32  # Bytes.


class RefusedError(CachewrightError):
    """A message that isn't from a server of this network, for this one, now."""


class Envelope(NamedTuple):
    sender: str
    recipient: str
    time: float
    payload: bytes

    def sealed(self, key: bytes) -> bytes:
        signed = json.dumps([self.sender, self.recipient, self.time]).encode() + b"\n" + self.payload
        return hmac.digest(key, signed, "sha256") + signed

    @classmethod
    def open(cls, body: bytes, key: bytes) -> Self:
        signed = body[_SIGNATURE:]
        if not hmac.compare_digest(body[:_SIGNATURE], hmac.digest(key, signed, "sha256")):
            raise RefusedError("Its signature is wrong.")
        line, _, payload = signed.partition(b"\n")
        return cls._make([*json.loads(line), payload])
