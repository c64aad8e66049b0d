"""`replay`."""

import time
from collections.abc import Callable, Sequence

from cachewright.api.replay_result import Replay
from cachewright.api.scenario import Scenario, settings_of
from cachewright.scenario.replay_run import check_replay_keys, compare_strategies
from cachewright.settings.model import Settings


def replay(
    scenario: Scenario, /, strategy: str | Sequence[str] | None = None, *, scheduler: str | None = None
) -> Replay:
    """Show what each strategy would have done on the logs. An argument replaces the scenario's key of that name."""
    if not isinstance(scenario, Scenario):
        raise TypeError(f"expected a Scenario from load_scenario, with logs, not {scenario!r}")
    settings = settings_of(scenario, {"strategy": strategy, "scheduler": scheduler})
    return run_replay(scenario, settings, time.perf_counter(), lambda share: None)


def run_replay(scenario: Scenario, settings: Settings, started: float, on_progress: Callable[[float], None]) -> Replay:
    check_replay_keys(settings)
    return Replay(*compare_strategies(scenario._timed, settings, on_progress), started)
