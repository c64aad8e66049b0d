"""The parts of a message, written from a manager's directory and read into another's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.bulk import mark_each
from cachewright.cooperation.digest import set_each
from cachewright.cooperation.directory import Directory
from cachewright.cooperation.growth import chunks
from cachewright.cooperation.journal import Changes
from cachewright.cooperation.learning import COUNT, Counts
from cachewright.cooperation.messages import ASKED, Message
from cachewright.cooperation.ranking import most_requested
from cachewright.model.arrays import NONE, Ints
from cachewright.model.marks import Marks, are_marked


def write_counts(directory: Directory, own: Counts, now: float) -> NDArray[Any]:
    """Return its counts as a message has them. If they are too many, those of the fewest requests are left out."""
    if (excess := len(own) - directory.limits.counts) > 0:
        own = own[np.sort(np.argsort(own["requests"], kind="stable")[excess:])]
    counts = directory.describe(own["url"], ASKED)
    counts[["requests", "wholes"]] = own[["requests", "wholes"]]
    for field in ("first", "last"):
        counts[field] = np.maximum(now - own[field], 0)
    return counts


def write_snapshot(directory: Directory) -> Changes:
    """Return its announced copies and its pins, the most requested first, as far as the limits allow."""
    rates = directory.board.rates
    listed = directory.board.listed[: directory.urls.end]
    gained = directory.describe(most_requested(rates, are_marked(listed, directory.me), directory.limits.listed))
    pinned = directory.describe(most_requested(rates, directory.pinned_here(), directory.limits.pins))
    return Changes(gained=gained, pinned=pinned)


def read_counts(directory: Directory, own: Counts, messages: Sequence[tuple[int, Message]]) -> Counts:
    """Return its own counts and those of the messages, which come with their senders' numbers, in order of time."""
    heard = np.zeros(len(own) + sum(len(message.counts) for _, message in messages), dtype=COUNT)
    heard[: len(own)] = own
    done = len(own)
    for sender, message in messages:
        counts = heard[done : done + len(message.counts)]
        counts["url"] = directory.rows(message.counts)
        counts["site"] = sender
        counts[["requests", "wholes"]] = message.counts[["requests", "wholes"]]
        for field in ("first", "last"):
            counts[field] = message.time - message.counts[field].astype(np.float64)
        done += len(counts)
    return heard.take(np.argsort(heard["first"], kind="stable"))


def read_changes(directory: Directory, sender: int, message: Message) -> None:
    """Put a peer's pins and copies on the board. Once it has no room, copies of unknown URLs go in the digest."""
    _mark(directory.board.pinned, directory.known(message.unpinned), sender, False)
    for part in chunks(len(message.pinned)):
        rows = directory.rows_within(message.pinned[part], directory.spare)
        _mark(directory.board.pinned, rows[rows != NONE], sender, True)

    lost = np.array(message.lost, dtype=np.int64)
    _mark(directory.board.listed, directory.known(lost), sender, False)
    set_each(directory.digest, directory.board.listed, lost, sender, False)
    for part in chunks(len(message.gained)):
        gained = message.gained[part]
        rows = directory.rows_within(gained, directory.spare)
        _mark(directory.board.listed, rows[rows != NONE], sender, True)
        if len(unknown := gained["url"][rows == NONE]):
            set_each(directory.open_digest(), directory.board.listed, unknown, sender, True)


def _mark(marks: Marks, rows: Ints, sender: int, marked: bool) -> None:
    if len(rows):
        mark_each(marks, rows, np.full(len(rows), sender), marked)
