"""The table of strategies, with what each can do. Other code asks here, and tests no strategy's name."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from cachewright.errors import InputError, quote, suggest
from cachewright.simulation.engine.setup import Setup
from cachewright.simulation.strategies.base import Strategy
from cachewright.simulation.strategies.cooperative import cooperative
from cachewright.simulation.strategies.foresight import Foresight
from cachewright.simulation.strategies.hybrid import hybrid
from cachewright.simulation.strategies.piloted import auto
from cachewright.simulation.strategies.proactive import proactive
from cachewright.simulation.strategies.reactive import no_caches, reactive


class Entry(NamedTuple):
    make: Callable[[Setup], Strategy]
    kind: Literal["baseline", "reactive", "cooperative", "planned", "reference"]
    about: str  # For a reader of the report who has never met it.
    deployable: bool = False  # Real caches can run it.
    uses_parents: bool = True  # A miss goes up the hierarchy, and not straight to the origin.
    asks_siblings: bool = False  # A miss may go to a cache whose digest lists it.
    cooperates: bool = False  # It starts with cooperating managers, and fills from peers unless fill_from is set.
    has_shadows: bool = False  # It learns its tactic from shadows, whatever the keys say.
    has_reactive_part: bool = True
    takes_reactive_share: bool = False  # The key reactive_share splits its space.
    managers_can_plan: bool = False  # The caches' own managers can agree on its pins.

    @property
    def caches(self) -> bool:
        return self.kind != "baseline"

    @property
    def knows_future(self) -> bool:
        return self.kind == "reference"

    @property
    def plans(self) -> bool:
        """Tell whether it may pin any item, by a plan for the expected demand."""
        return self.kind in ("planned", "reference")

    @property
    def pins_only_releases(self) -> bool:
        """Tell whether it pins nothing but announced releases, and so plans only for those or to steer by tolls."""
        return self.kind == "cooperative"

    @property
    def can_pin(self) -> bool:
        """Tell whether it ever replans. One that doesn't can't steer requests to keep to max_utilisation either."""
        return self.plans or self.pins_only_releases


STRATEGIES = {
    "none": Entry(no_caches, "baseline", "No caches at all", deployable=True, has_reactive_part=False),
    "lru": Entry(reactive("lru"), "reactive", "Each cache keeps what passed through it most recently", deployable=True),
    "lcd": Entry(reactive("lcd"), "reactive", "As lru, but a miss is kept only one cache nearer the viewer"),
    "edge-lru": Entry(
        reactive("edge-lru"),
        "reactive",
        "As lru, but each site uses only its own cache",
        deployable=True,
        uses_parents=False,
    ),
    "siblings": Entry(
        reactive("siblings"), "reactive", "As lru, but a miss goes to the nearest cache that has it", asks_siblings=True
    ),
    "cooperative": Entry(
        cooperative,
        "cooperative",
        "Each cache keeps what saves the whole network most",
        deployable=True,
        cooperates=True,
    ),
    "proactive": Entry(
        proactive,
        "planned",
        "Caches are filled ahead of time, from a forecast",
        deployable=True,
        has_reactive_part=False,
        managers_can_plan=True,
    ),
    "hybrid": Entry(
        hybrid,
        "planned",
        "Part of each cache is filled from a forecast; the rest is lru",
        deployable=True,
        takes_reactive_share=True,
        managers_can_plan=True,
    ),
    "auto": Entry(
        auto,
        "planned",
        "Follows whichever strategy has done best of late",
        deployable=True,
        cooperates=True,
        has_shadows=True,
    ),
    "foresight": Entry(
        Foresight, "reference", "A yardstick: caches are filled knowing the future", has_reactive_part=False
    ),
}
STATUS_QUO = "lru"  # What most operators run today, and so what savings are measured against.
LIVE_DEFAULT = "auto"  # What real caches run unless the scenario names another.


def strategy_named(name: str) -> Entry:
    if name not in STRATEGIES:
        raise InputError(f"strategy: there is no strategy {quote(name)}. {suggest(name, STRATEGIES)}")
    return STRATEGIES[name]
