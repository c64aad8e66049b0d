"""Taking purges in, handing them to the servers, and following their progress."""

import time
from collections.abc import Sequence
from typing import Any

from cachewright.control.controller.fleet.fleet import Fleet
from cachewright.control.controller.purges.backlog import PendingPurges
from cachewright.control.controller.purges.log import PurgeLog, Waiting
from cachewright.control.controller.purges.rate_limit import RateLimit
from cachewright.control.protocol.orders import Purge
from cachewright.errors import InputError, some

_WEIGHT_OF_A_PATTERN = 20  # In the rate limit. A server may have to look at every name of the host for one.
_PREFIX_PROTOCOL = 2  # The first whose agents can purge a prefix.


class Dispatcher:
    def __init__(self, log: PurgeLog, fleet: Fleet) -> None:
        self.log = log
        self._fleet = fleet
        self._rate_limit = RateLimit()

    def accept(self, purges: Sequence[Purge], tenant: str) -> list[int]:
        """Store them, and return their numbers."""
        statuses = {name: record.status for name, record in self._fleet.records.items()}
        too_old = [name for name, status in statuses.items() if status.serving and status.protocol < _PREFIX_PROTOCOL]
        if too_old and not all(purge.titles for purge in purges):
            raise InputError(
                f"The agents of {some(too_old)} are too old to purge a prefix. Upgrade them, or purge items."
            )
        weight = sum(_WEIGHT_OF_A_PATTERN * len(purge.patterns) or 1 for purge in purges)
        self._rate_limit.check(tenant, time.monotonic(), weight)
        numbers = self.log.add_all(purges)
        self._rate_limit.count(tenant, time.monotonic(), weight)
        return numbers

    def pending(self, server: str, *, withhold: bool) -> PendingPurges:
        """Return what a server is to purge, unless that is withheld, and what it may not store meanwhile."""
        status = self._fleet.records[server].status
        own = self.log.backlog(status.purged)
        # It would confirm them without doing them. This way it stays out of the routes until it is upgraded.
        withhold = withhold or (own.has_whole_hosts and status.protocol < _PREFIX_PROTOCOL)
        # Until every cache in the routes has purged a title, none stores it, or one could pass it back to another.
        unsettled = self.log.backlog(min(status.purged, self._fleet.settled_purge()))
        return PendingPurges({} if withhold else own.purges, unsettled.titles, unsettled.prefixes, unsettled.patterns)

    def progress(self, number: int) -> dict[str, Any]:
        """Say how far a purge is. A cache that is silent may still be serving, so it waits for that one too."""
        serial, purge = self.log.find(number)
        removals = self.log.removals(number)
        waiting = [name for name, record in self._fleet.records.items() if record.status.purged < serial]
        return {
            "number": number,
            **purge.model_dump(),
            "done": not waiting,
            "waiting_for": waiting,
            "removed": sum(removals.values()),
            "removed_by_cache": removals,
        }

    def is_done(self, number: int) -> bool:
        try:
            return bool(self.progress(number)["done"])
        except LookupError:  # It was pruned, so a server that hadn't done it purges the whole host, with a later one.
            least = min((record.status.purged for record in self._fleet.records.values()), default=0)
            return self.log.number_at(least) > number

    def waiting(self) -> Waiting:
        """Count the purges that some cache hasn't confirmed."""
        return self.log.waiting(min((record.status.purged for record in self._fleet.records.values()), default=0))
