"""A title that can't be pinned is left out of the plans, for longer each time."""

import json

from cachewright.control.controller.plans.bars import renew_bars
from cachewright.model.clock import HOUR, WEEK


def test_a_passing_fault_costs_an_hour_and_a_lasting_one_up_to_a_week():
    bars, now, lengths = {}, 0, []
    for _ in range(10):
        bars = renew_bars(json.loads(json.dumps(bars)), {"title"}, now)
        assert renew_bars(bars, {"title"}, now + 60) == bars
        lengths.append(bars["title"].until - now)
        now = bars["title"].until
    assert (lengths[:3], lengths[-1]) == ([HOUR, 2 * HOUR, 4 * HOUR], WEEK)
    assert renew_bars(bars, (), now + WEEK) == {}
