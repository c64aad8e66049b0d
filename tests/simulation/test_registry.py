"""What the registry says of each strategy, against what the strategy does."""

import pytest
from plain_replay import MONDAY, RING, synthetic, write_trace

from cachewright import load_scenario
from cachewright.model.notices import Notices
from cachewright.scenario.replay_setup import prepare
from cachewright.simulation.run import Job, run_job
from cachewright.simulation.strategies.registry import STRATEGIES


def set_up(name, notices, **arguments):
    logs = write_trace(synthetic("steady", days=4, count=2000))
    timed = load_scenario(**RING, logs=logs, strategy=name, reactive_share=0.3)._timed
    return prepare(timed, timed.inputs.settings, notices, **arguments)


@pytest.mark.parametrize("name", STRATEGIES)
def test_a_strategy_does_what_its_entry_says(name):
    entry = STRATEGIES[name]
    outcome = run_job(set_up(name, Notices()), Job(name))
    tactic = outcome.first_tactic
    assert entry.caches == tactic.caching
    assert entry.cooperates == tactic.cooperates
    assert entry.has_reactive_part == (tactic.caching and tactic.reactive_share > 0)
    assert entry.takes_reactive_share == (tactic.reactive_share == 0.3)
    assert entry.plans == bool(outcome.replans)


def test_a_warmup_that_is_given_replaces_the_default():
    notices = Notices()
    setup = set_up("lru", notices, warmup=0.0)
    assert setup.counted_from == setup.trace.first >= MONDAY
    assert not [notice for notice in notices if "warmup" in notice.text]
