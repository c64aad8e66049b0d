"""What managers tell each other. Managers and pools go by name, and files by ids that all work out alike."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachewright.errors import InputError
from cachewright.model.arrays import Ints, require_amounts

# A URL's id and its title's are any numbers of 0 or more that all managers agree on, such as 63 bits of a hash.
FILE = np.dtype([("url", "<i8"), ("title", "<i8")])
# A request for a part of a file adds that share to `wholes`. `first` and `last` are seconds before the message's time.
ASKED = np.dtype([*FILE.descr, ("requests", "<f4"), ("wholes", "<f4"), ("first", "<f4"), ("last", "<f4")])
Files = NDArray[Any]
NO_FILES = np.zeros(0, dtype=FILE)
NO_URLS = np.zeros(0, dtype=np.int64)


class Message(NamedTuple):
    sender: str
    number: int  # Of the sender's last sync.
    time: float
    whole: bool  # Whether `gained` and `pinned` replace all that the sender has listed.
    prices: dict[str, float]  # By pool.
    counts: NDArray[Any]  # ASKED: the requests since its last message.
    gained: Files
    lost: Ints  # URLs.
    pinned: Files = NO_FILES
    unpinned: Ints = NO_URLS


def check_files(files: Files) -> None:
    if len(files) and (lowest := min(files["url"].min(), files["title"].min())) < 0:
        raise InputError(f"A URL or a title has the id {lowest}; ids must be 0 or more.")


def check_message(message: Message) -> None:
    """Refuse a message with a bad number, since one that isn't finite would spoil all rates for good."""
    whose = f"{message.sender}'s message"
    require_amounts(f"prices in {whose}", list(message.prices.values()), unlimited=True)
    require_amounts(f"time in {whose}", message.time)
    for field in ("requests", "wholes", "first", "last"):
        require_amounts(f"{field} in {whose}", message.counts[field])
    if (message.counts["requests"] < 1).any():
        raise InputError(f"A count in {whose} is of no request.")
    check_files(message.counts)
    check_files(message.gained)
    check_files(message.pinned)
