"""cachewright plan"""

from cachewright.cli.console import say_notices, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.io.settings import Settings
from cachewright.model import units


def arguments(parser: Parser) -> None:
    parser.add_scenario()
    parser.add_outputs()
    parser.add_keys(*Settings.__bases__)


def run(given: Arguments) -> None:
    from cachewright.api.planning import run_plan
    from cachewright.api.scenario import load_scenario
    from cachewright.io.outputs import as_json, check_folder
    from cachewright.placement.method import Progress, gap_of
    from cachewright.report.terminal import show

    scenario = load_scenario(given.own.scenario, **given.keys)
    check_folder(given.own.out)
    with status("Reading the input") as update:

        def show_progress(now: Progress) -> None:
            gap = gap_of(now.cost, now.bound)
            proven = "" if gap is None else f", gap {units.percent(gap, 2)}"
            cost, bound = (units.scaled(value, digits=5) for value in (now.cost, now.bound))
            update(f"Round {now.round}: cost {cost}, bound {bound}{proven}. Ctrl-C keeps the best so far.")

        result = run_plan(scenario, scenario._settings, given.started, show_progress)
        update("Writing the results")
        result.save(given.own.out)
    say_notices(result._inputs.notices)
    if given.own.json:
        print(as_json(result.summary()), end="")
    else:
        show(result._report)
        print(f"Plan:   {given.own.out / 'placement.csv'}\nReport: {given.own.out / 'report.html'}")
