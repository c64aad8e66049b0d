"""cachewright demo"""

from dataclasses import replace
from typing import Any

from cachewright.cli.console import say, say_notices, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.cli.plan import planned
from cachewright.cli.replay import replayed
from cachewright.io.settings import PlanningKeys, ReplayKeys, Settings


def arguments(parser: Parser) -> None:
    parser.add_outputs("demo")
    parser.add_keys(PlanningKeys, only=["method", "gap", "time_limit", "seed"])
    parser.add_keys(ReplayKeys, only=["strategy"])


def run(given: Arguments) -> None:
    from cachewright.api.scenario import load_scenario
    from cachewright.io.demo import NETWORK, write_demo
    from cachewright.io.outputs import as_json, write_results
    from cachewright.report.page import render
    from cachewright.report.parts import Section
    from cachewright.report.terminal import show

    out = given.own.out
    with status("Writing synthetic logs"):
        path = write_demo(out, Settings.read(given.keys).seed)
    say(f"Wrote synthetic video traffic on the real network {NETWORK}, and a scenario to copy: {path}")
    plan = planned(load_scenario(path, **given.keys), given.started)
    replay = replayed(load_scenario(path, **given.keys | {"method": None}), given.started)

    first, second = plan._report, replay._report
    about_plan = Section("A plan for all three weeks", " ".join([first.headline, *first.caveats]))
    sections = [*second.sections[:-1], about_plan, *first.sections[:-1], second.sections[-1]]
    page = render(replace(second, title="Demo", sections=sections))
    files: dict[str, Any] = {**plan._tables, **replay._tables, "report.html": page}
    summary = plan.summary() | replay.summary() | {"command": "demo", "files": list(files)}
    write_results(out, summary, files, plan._inputs.settings.input_files())
    say_notices(replay._inputs.notices)
    if given.own.json:
        print(as_json(summary), end="")
    else:
        show(first)
        show(second)
        print(f"Plan:   {out / 'placement.csv'}\nReport: {out / 'report.html'}")
