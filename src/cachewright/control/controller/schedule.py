"""What the controller does unasked: it replans when that is due, and keeps its estimate of the savings current."""

import logging
import time
from typing import NoReturn

from cachewright.control.controller.controller import Controller
from cachewright.errors import CachewrightError, printable

_TICK, _RETRY_SECONDS = 0.5, 60
_LEAST_REST, _REST_PER_SECOND_OF_WORK = 5, 20
_log = logging.getLogger(__name__)


def keep_to_schedule(controller: Controller, *, apply: bool) -> NoReturn:
    replan_at = estimate_at = 0.0
    estimated, last_took = -1, 0.0
    while True:
        if time.monotonic() >= replan_at:
            replan_at = 0.0 if _replan(controller, apply) else time.monotonic() + _RETRY_SECONDS
        if (began := time.monotonic()) >= estimate_at and estimated != controller.reports_taken:
            estimated = controller.reports_taken
            _estimate(controller)
            took = time.monotonic() - began
            # The lesser of two, since a first run also loads and compiles the replay.
            estimate_at, last_took = (
                began + took + max(_REST_PER_SECOND_OF_WORK * min(took, last_took), _LEAST_REST),
                took,
            )
        time.sleep(_TICK)


def _replan(controller: Controller, apply: bool) -> bool:
    try:
        controller.replan_if_due(apply=apply)
    except (CachewrightError, OSError, MemoryError) as error:
        controller.problem = f"The last replan failed, so the generation before it stays: {error}"
        _log.warning("%s", printable(controller.problem))
        return False
    controller.problem = ""
    return True


def _estimate(controller: Controller) -> None:
    try:
        controller.estimate_savings()
    except CachewrightError as error:
        _log.warning("%s", printable(f"The savings couldn't be estimated: {error}"))
    except Exception:  # The caches depend on the controller, and not on this figure.
        _log.exception("The savings couldn't be estimated.")
