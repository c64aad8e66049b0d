"""cachewright replay"""

from typing import TYPE_CHECKING

from cachewright.cli.console import finish, progress, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.settings.keys.demand import DemandKeys
from cachewright.settings.keys.forecast import ForecastKeys
from cachewright.settings.keys.live import LiveKeys
from cachewright.settings.keys.logs import LogKeys
from cachewright.settings.keys.methods import MethodKeys
from cachewright.settings.keys.network import NetworkKeys
from cachewright.settings.keys.planning import PlanningKeys
from cachewright.settings.keys.replay import ReplayKeys

if TYPE_CHECKING:
    from cachewright.api.replay_result import Replay
    from cachewright.api.scenario import Scenario


def arguments(parser: Parser) -> None:
    parser.add_scenario()
    parser.add_outputs()
    parser.add_keys(ReplayKeys, ForecastKeys, NetworkKeys, LogKeys, DemandKeys, PlanningKeys, MethodKeys)
    parser.add_keys(LiveKeys, only=["tenants"])


def run(given: Arguments) -> None:
    from cachewright.api.scenario import load_scenario
    from cachewright.formats.outputs import check_folder

    scenario = load_scenario(given.own.scenario, **given.keys)
    check_folder(given.own.out)
    finish(replayed(scenario, given.started), given, {})


def replayed(scenario: "Scenario", started: float) -> "Replay":
    from cachewright.api.replaying import run_replay

    with status("Reading the input") as update:
        scenario._on_read = progress(update, "Reading the logs")
        return run_replay(scenario, scenario._settings, started, progress(update, "Replaying"))
