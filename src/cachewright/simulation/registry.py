"""The table of strategies."""

from collections.abc import Callable
from typing import NamedTuple

from cachewright.errors import InputError, quote, suggest
from cachewright.simulation.auto import Auto
from cachewright.simulation.hybrid import PAPERS_SHARE, Adaptive
from cachewright.simulation.setup import Setup, Tactic
from cachewright.simulation.strategy import Forecasting, Foresight, Strategy


class Entry(NamedTuple):
    make: Callable[[Setup], Strategy]
    kind: str  # baseline, reactive, planned or reference.


def _reactive(keeping: str) -> Entry:
    return Entry(lambda setup: Strategy(setup, Tactic(keeping, setup.choices.policy)), "reactive")


def _pinning(setup: Setup, share: float) -> Tactic:
    return Tactic("lru", setup.choices.policy, share, setup.choices.fill_charge, setup.choices.fill_from or ())


def _hybrid(setup: Setup) -> Strategy:
    share = setup.choices.reactive_share
    tactic = _pinning(setup, share if isinstance(share, float) else PAPERS_SHARE)
    return (Adaptive if share == "adaptive" else Forecasting)(setup, tactic, setup.choices.forecast or "claeys")


STRATEGIES = {
    "none": Entry(lambda setup: Strategy(setup, Tactic(caching=False)), "baseline"),
    "lru": _reactive("lru"),
    "lcd": _reactive("lcd"),
    "edge-lru": _reactive("edge-lru"),
    "proactive": Entry(
        lambda setup: Forecasting(setup, _pinning(setup, 0.0), setup.choices.forecast or "claeys"), "planned"
    ),
    "hybrid": Entry(_hybrid, "planned"),
    "auto": Entry(Auto, "planned"),
    "foresight": Entry(lambda setup: Foresight(setup, _pinning(setup, 0.0)), "reference"),
}


def strategy_named(name: str) -> Entry:
    if name not in STRATEGIES:
        raise InputError(f"strategy: there is no strategy {quote(name)}. {suggest(name, STRATEGIES)}")
    return STRATEGIES[name]
