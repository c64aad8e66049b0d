"""cachewright demo"""

from cachewright.cli import plan
from cachewright.cli.console import say, status
from cachewright.cli.flags import Arguments, Parser
from cachewright.io.settings import PlanningKeys, Settings


def arguments(parser: Parser) -> None:
    parser.add_outputs("demo")
    parser.add_keys(PlanningKeys, only=["method", "gap", "time_limit", "seed"])


def run(given: Arguments) -> None:
    from cachewright.io.demo import NETWORK, write_demo

    with status("Writing synthetic logs"):
        given.own.scenario = write_demo(given.own.out, Settings.read(given.keys).seed)
    say(f"Wrote synthetic video traffic on the real network {NETWORK}, and a scenario to copy: {given.own.scenario}")
    plan.run(given)
