"""What a study is. Each claim's test is fixed here, by its kind, before anything is run."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cachewright.model import units
from cachewright.report.charts import Axis

TOLERANCE = 0.25


class Claim(NamedTuple):
    text: str
    paper: str
    holds_within: tuple[float, float]  # For the mean over the seeds.
    show: Callable[[float], str] = units.percent
    cause: str = ""  # The likely one, if it doesn't hold.


def about(value: float) -> tuple[float, float]:
    return value * (1 - TOLERANCE), value * (1 + TOLERANCE)


def between(low: float, high: float) -> tuple[float, float]:
    """A range is widened by a quarter of its width at each end."""
    return low - TOLERANCE * (high - low), high + TOLERANCE * (high - low)


def gain_of(value: float) -> tuple[float, float]:
    """A claimed gain also holds if it is exceeded."""
    return value * (1 - TOLERANCE), math.inf


def loss_of(value: float) -> tuple[float, float]:
    return -math.inf, value * (1 + TOLERANCE)


def at_most(value: float) -> tuple[float, float]:
    return -math.inf, value


def times(value: float) -> str:
    return f"{units.number(value)}×"


class Plot(NamedTuple):
    title: str
    x: Axis
    y: Axis


@dataclass
class Findings:
    """Of one seed."""

    claims: dict[str, float] = field(default_factory=dict)
    ours: dict[str, float] = field(default_factory=dict)  # The same measure for this product's own method.
    points: list[tuple[str, str, float, float]] = field(default_factory=list)
    input: dict[str, int] = field(default_factory=dict)

    def describe(self, nodes: int, links: int, sites: int, items: int) -> None:
        self.input = {"nodes": nodes, "links": links, "sites": sites, "items": items}

    def plot(self, plot: str, series: str, x: float, y: float) -> None:
        self.points.append((plot, series, float(x), float(y)))


class Run(NamedTuple):
    seed: int
    quick: bool
    topology: Path | None


class Study(NamedTuple):
    citation: str
    own_method: str
    stand_ins: Sequence[str]
    quick_scale: str
    claims: Mapping[str, Claim]
    plots: Mapping[str, Plot]
    run: Callable[[Run], Findings]
    seeds: tuple[int, int]  # When quick, and in full.
