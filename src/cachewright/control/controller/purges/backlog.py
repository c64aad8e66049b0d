"""The purges that a server has yet to do, as its orders have them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cachewright.control.protocol.orders import LONGEST_PREFIX, Pattern, Purge
from cachewright.model.naming import LONGEST_TITLE


class PendingPurges(NamedTuple):
    """The fields of a cache's orders that say what it is to remove, and what it may not store meanwhile."""

    purges: dict[int, Purge]
    uncached: tuple[str, ...]
    uncached_prefixes: tuple[str, ...]
    uncached_patterns: tuple[Pattern, ...] = ()


NO_PURGES = PendingPurges({}, (), ())


@dataclass(frozen=True)
class Backlog:
    purges: dict[int, Purge]  # By serial.
    has_whole_hosts: bool  # In place of purges that are too many, or are no longer kept.

    @cached_property
    def titles(self) -> tuple[str, ...]:
        titles = {title for purge in self.purges.values() for title in purge.titles}
        return tuple(sorted(title for title in titles if len(title) <= LONGEST_TITLE))

    @cached_property
    def patterns(self) -> tuple[Pattern, ...]:
        return tuple(dict.fromkeys(pattern for purge in self.purges.values() for pattern in purge.patterns))

    @cached_property
    def prefixes(self) -> tuple[str, ...]:
        """Return them cut to what nginx's configuration takes, which only keeps more from being stored."""
        purges = self.purges.values()
        long_titles = {title for purge in purges for title in purge.titles if len(title) > LONGEST_TITLE}
        prefixes = {prefix for purge in purges for prefix in purge.prefixes} | long_titles
        return tuple(sorted({prefix[:LONGEST_PREFIX] for prefix in prefixes}))
