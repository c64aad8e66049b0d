"""What has changed at a manager that stands alone, kept until its disk and its peers have been told."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachewright.cooperation.bulk import let_go
from cachewright.cooperation.directory import Directory
from cachewright.cooperation.exchange import announce_changes
from cachewright.cooperation.growth import release
from cachewright.cooperation.messages import NO_FILES, NO_URLS, Files
from cachewright.cooperation.numbering import Numbering, row_of
from cachewright.model.arrays import NONE, Ints
from cachewright.model.compiled import inner_kernel


class Changes(NamedTuple):
    gained: Files = NO_FILES
    lost: Ints = NO_URLS
    pinned: Files = NO_FILES
    unpinned: Ints = NO_URLS


@dataclass
class Journal:
    directory: Directory
    evicted: list[Ints] = field(default_factory=list)  # URLs.
    changes_seen: int = 0  # How many of the holdings' changes have been searched for those.
    changed_pins: Ints = field(default_factory=NO_URLS.copy)  # URLs.
    has_overflowed: bool = False  # More has changed since the last message than the next may list.

    def take_evicted(self) -> Ints:
        noted_earlier = bool(self.evicted)
        self._note_evicted()
        if not self.evicted:
            return NO_URLS
        evicted = self.evicted[0] if len(self.evicted) == 1 else np.concatenate(self.evicted)
        self.evicted = []
        if noted_earlier or len(evicted) > 1:  # Some may have come back since, or have gone twice.
            evicted.sort()
            evicted = evicted[: _keep_gone(self.directory.urls, self.directory.holdings.copy_rows, evicted)]
        return evicted

    def note_pins(self, changed: NDArray[np.bool_]) -> None:
        """Note the rows that were pinned or unpinned here."""
        if len(self.changed_pins) + np.count_nonzero(changed) > self.directory.limits.listed:
            self.has_overflowed = True
        else:
            urls = self.directory.urls.ids[: len(changed)][changed]
            self.changed_pins = np.concatenate([self.changed_pins, urls])

    def trim(self) -> None:
        """Give up listing the changes if no message could hold them, and free the memory of copies that have gone."""
        holdings = self.directory.holdings
        if holdings.tally["changes"].item() + len(self.changed_pins) > self.directory.limits.listed:
            self.has_overflowed = True
            self._announce()
            self.changed_pins = NO_URLS
            release(holdings.changes)
            for store in holdings.stores[self.directory.me]:
                release(holdings.copies[store["start"] :][store["count"] : store["room"]])

    def take_changes(self) -> Changes | None:
        """Put the changes since the last message on the board, and return them, or None if they are too many."""
        self.trim()
        directory = self.directory
        copies = self._announce().astype(np.int64)
        pins = np.unique(self.changed_pins)
        self.changed_pins = NO_URLS
        if self.has_overflowed:
            self.has_overflowed = False
            return None
        held = directory.holds(copies)
        pinned = directory.known(pins)
        if len(pinned):
            pinned = pinned[directory.pinned_here()[pinned]]
        return Changes(
            gained=directory.describe(copies[held]),
            lost=directory.urls.ids[copies[~held]],
            pinned=directory.describe(pinned),
            unpinned=np.setdiff1d(pins, directory.urls.ids[pinned], assume_unique=True),
        )

    def _announce(self) -> NDArray[np.int32]:
        """Put the copies gained and lost on the board, and return their rows, which the next change overwrites."""
        self._note_evicted()
        holdings = self.directory.holdings
        announce_changes(self.directory.board, holdings)
        rows = holdings.changes["url"][: holdings.tally["changes"].item()]
        holdings.tally["changes"] = 0
        self.changes_seen = 0
        return rows

    def _note_evicted(self) -> None:
        directory = self.directory
        if (changes := directory.holdings.tally["changes"].item()) > self.changes_seen:
            gone = let_go(directory.holdings, directory.me, directory.urls.ids, self.changes_seen)
            if len(gone):
                self.evicted.append(gone)
            self.changes_seen = changes


@inner_kernel
def _keep_gone(urls: Numbering, copy_rows: NDArray[np.int32], evicted: Ints) -> int:
    """Move those of the sorted URLs that aren't held to the front, each once. Returns how many they are."""
    count = 0
    for url in evicted:
        row = row_of(urls, url)
        if (row == NONE or not copy_rows[row]) and (not count or evicted[count - 1] != url):
            evicted[count] = url
            count += 1
    return count
