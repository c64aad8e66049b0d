"""cachewright replay"""

from typing import TYPE_CHECKING

from cachewright.cli.console import finish, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.io.settings import DemandKeys, ForecastKeys, LogKeys, MethodKeys, NetworkKeys, PlanningKeys, ReplayKeys

if TYPE_CHECKING:
    from cachewright.api.replay_result import Replay
    from cachewright.api.scenario import Scenario


def arguments(parser: Parser) -> None:
    parser.add_scenario()
    parser.add_outputs()
    parser.add_keys(ReplayKeys, ForecastKeys, NetworkKeys, LogKeys, DemandKeys, PlanningKeys, MethodKeys)


def run(given: Arguments) -> None:
    from cachewright.api.scenario import load_scenario
    from cachewright.io.outputs import check_folder

    scenario = load_scenario(given.own.scenario, **given.keys)
    check_folder(given.own.out)
    finish(replayed(scenario, given.started), given, {})


def replayed(scenario: "Scenario", started: float) -> "Replay":
    from cachewright.api.replaying import run_replay

    with status("Reading the input") as update:
        return run_replay(scenario, scenario._settings, started, lambda share: update(f"Replaying: {share:.0%}"))
