"""What is wrong at a server just now, for its status and its log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from cachewright.errors import CachewrightError, printable

_log = logging.getLogger(__name__)


class Problems:
    def __init__(self) -> None:
        self._by_part: dict[str, str] = {}

    def by_part(self) -> dict[str, str]:
        return self._by_part.copy()

    def note(self, part: str, problem: str) -> None:
        """Set this part's problem, or with an empty one, clear it."""
        if not problem:
            self._by_part.pop(part, None)
            return
        if problem not in self.by_part().values():
            _log.warning("%s", printable(problem))
        self._by_part[part] = problem

    @contextmanager
    def noting(self, part: str) -> Iterator[None]:
        """Note a failure of the block as this part's problem, and go on."""
        try:
            yield
        except (CachewrightError, OSError) as error:
            self.note(part, str(error))
        else:
            self.note(part, "")
