"""What became of every line."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

UNREADABLE = "unreadable line"
BAD_TIME = "unreadable time"
BAD_NUMBER = "unreadable status or byte count"
NOT_GET = "not a GET"
BAD_STATUS = "status not 200 or 206"
NO_BYTES = "no bytes sent"
OWN_FETCH = "fill or peer fetch by cachewright"
EXCLUDED = "client in exclude_clients"
NO_SITE = "no site for the client"
FAULTS = (UNREADABLE, BAD_TIME, BAD_NUMBER)


@dataclass
class LineCounts:
    kept: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # The first line skipped for each reason.

    @property
    def lines(self) -> int:
        return self.kept + self.skipped.total()

    @property
    def unreadable(self) -> int:
        return sum(self.skipped[reason] for reason in FAULTS)

    def skip(self, reason: str, lines: pl.Series, describe: Callable[[int], str]) -> None:
        if len(lines):
            self.skipped[reason] += len(lines)
            if reason not in self.examples:
                self.examples[reason] = describe(lines[0])

    def add(self, later: "LineCounts") -> None:
        self.kept += later.kept
        self.skipped += later.skipped
        self.examples = later.examples | self.examples

    def summary(self, volume: float) -> dict[str, object]:
        """Its part of the `input` of summary.json."""
        return {
            "lines": self.lines,
            "kept": self.kept,
            "bytes": round(volume) if abs(volume - round(volume)) < 1e-3 else volume,
            "skipped": dict(self.skipped.most_common()),
            "examples": {reason: self.examples[reason] for reason, _ in self.skipped.most_common()},
        }
