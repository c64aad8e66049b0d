"""The controller's clock follows the system's across a jump only once that has lasted."""

from contextlib import closing
from pathlib import Path

import pytest
from controller_rig import ProcessRig, Rig
from live_system import until

from cachewright.control.controller.clock import LONGEST_DOUBT, Machine, SteadyClock
from cachewright.control.controller.controller import Controller
from cachewright.control.controller.reloading import Files, start
from cachewright.control.controller.store import Store
from cachewright.control.protocol.reports import Report
from cachewright.model.clock import DAY, HOUR

START = 1_800_000_000.0
# The wall clock is 60 days ahead while a file exists.
JUMPY = """
import os, time
real = time.time
time.time = lambda: real() + 60 * 86400 * os.path.exists("jumped")
"""


class FakeMachine:
    def __init__(self):
        self.true_time, self.error, self.booted_at = START, 0.0, START - 100

    def clock(self, store):
        clocks = (lambda: self.true_time + self.error, lambda: self.true_time - self.booted_at)
        return SteadyClock(store, Machine(*clocks, boot=str(self.booted_at)))


@pytest.fixture
def machine():
    return FakeMachine()


@pytest.fixture
def store():
    with closing(Store(Path("state"))) as store:
        yield store


@pytest.mark.parametrize("error", [60 * DAY, -60 * DAY, 300])
def test_a_brief_jump_isnt_followed(machine, store, error):
    clock = machine.clock(store)
    machine.error = error
    assert (clock(), "has jumped" in clock.warning()) == (START, True)
    machine.true_time += 23
    machine.error = 0
    assert (clock(), "has returned" in clock.warning()) == (START + 23, True)
    machine.true_time += HOUR
    assert clock.warning() is None


@pytest.mark.parametrize(("step", "doubt"), [(60 * DAY, LONGEST_DOUBT), (-300, 300)])
def test_a_lasting_step_is(machine, store, step, doubt):
    clock = machine.clock(store)
    machine.error = step
    seen = []
    for seconds in (0, doubt - 1, 1, 1):
        machine.true_time += seconds
        seen.append(clock() - machine.true_time)
    assert (seen, "has followed" in clock.warning()) == ([0, 0, step, step], True)


def test_a_small_correction_is_followed_in_silence(machine, store):
    clock = machine.clock(store)
    machine.error = 5
    assert (clock(), clock.warning()) == (START + 5, None)


@pytest.mark.parametrize("reboots", [False, True])
@pytest.mark.parametrize("error", [60 * DAY, -DAY])
def test_a_start_during_a_jump(machine, store, reboots, error):
    machine.clock(store).save()
    machine.error = error
    for _ in range(2):
        machine.booted_at += reboots
        clock = machine.clock(store)
        clock.save()
        assert (clock(), "has jumped" in clock.warning()) == (START, True)


@pytest.mark.parametrize(("reboots", "days", "is_doubted"), [(False, 60, False), (True, 2, False), (True, 60, True)])
def test_a_downtime_is_accepted(machine, store, reboots, days, is_doubted):
    machine.clock(store).save()
    machine.true_time += days * DAY
    machine.booted_at += reboots * days * DAY
    clock = machine.clock(store)
    assert (clock() == START) == is_doubted
    machine.true_time += LONGEST_DOUBT
    assert clock() == machine.true_time


@pytest.mark.parametrize("days", [60, -60])
def test_demand_by_a_doubted_clock_is_kept(stack, days):
    Rig(stack)
    store, rollout = start(Path("state"), Files(Path("scenario.toml"), {}), from_applied=False)
    stack.callback(store.close)
    right = START + days * DAY
    controller = Controller(store, rollout, 60, lambda: START, system_clock=lambda: right)
    count = {"time": right - 120, "url": "tv.example/1", "requests": 3, "bytes": 9}
    controller.take_report("a", Report(stream="0" * 8, number=1, counts=[count]))
    controller.recorder.history(START, "a")
    assert (store.inbox.size, len(controller.recorder.history(right, "a").sample.requests)) == (0, 3)


def test_a_jump_costs_no_demand_usage_or_pin(stack):
    def replan():
        rig.a.report("tv.example/vod/dune/1.ts").raise_for_status()  # Old demand goes when new is folded in.
        rig.api.post("/v1/generations", json={"apply": True}).raise_for_status()
        return {pin.title for pin in rig.a.orders().pins}

    rig = ProcessRig(stack)
    scenario = Path("scenario.toml")
    scenario.write_text(scenario.read_text().replace('"lru"', '"proactive"') + "fill_weight = 0\n")
    rig.start(JUMPY)
    rig.a.report("tv.example/vod/alien/1.ts").raise_for_status()
    pins = replan()
    assert pins == {"tv.example/alien", "tv.example/dune"}
    Path("jumped").touch()
    until(lambda: "jumped 60 days ahead" in rig.warnings())
    assert replan() == pins
    rig.start(JUMPY)
    assert (replan(), "cachewright_clock_jumped 1.0" in rig.metrics()) == (pins, True)
    Path("jumped").unlink()
    until(lambda: "has returned" in rig.warnings())
    assert replan() == pins
    rig.stop()
    with closing(Store(rig.state)) as store:
        assert store.usage(0)["requests"].sum() == 5 * 50
