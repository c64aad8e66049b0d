"""How much a manager that stands alone tracks and tells, so that its memory goes by its own files alone."""

from typing import NamedTuple


class Limits(NamedTuple):
    urls: int = 800_000  # Tracked beyond its own copies and pins.
    titles: int = 100_000  # With a geography of their own. The others share a few.
    listed: int = 1_000_000  # Copies in a snapshot, or changes in a message of news.
    digested: int = 32_000_000  # Peers' copies of other URLs, in the digest.

    @property
    def pins(self) -> int:
        """Return the most pins in a snapshot."""
        return self.listed // 2

    @property
    def counts(self) -> int:
        """Return the most counts in a message of news."""
        return self.listed // 2
