"""cachewright plan"""

import time

from cachewright.cli.console import say_notices, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.io.settings import Settings


def arguments(parser: Parser) -> None:
    parser.add_scenario()
    parser.add_outputs()
    parser.add_keys(*Settings.__bases__)


def run(given: Arguments) -> None:
    from cachewright.api.planning import plan
    from cachewright.api.scenario import load_scenario
    from cachewright.io.outputs import as_json, check_folder
    from cachewright.report.terminal import show

    scenario = load_scenario(given.own.scenario, **given.keys)
    check_folder(given.own.out)
    with status("Planning"):
        result = plan(scenario)
        result._seconds = time.perf_counter() - given.started
        result.save(given.own.out)
    say_notices(result._inputs.notices)
    if given.own.json:
        print(as_json(result.summary()), end="")
    else:
        show(result._report)
        print(f"Plan:   {given.own.out / 'placement.csv'}\nReport: {given.own.out / 'report.html'}")
