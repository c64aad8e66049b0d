"""Scenarios: a file of keys, keywords, or both."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cachewright.model.problem import Problem
from cachewright.scenario.inputs import Inputs, read_inputs
from cachewright.settings.model import Settings
from cachewright.settings.scenario_file import load_settings

if TYPE_CHECKING:
    from cachewright.scenario.timed_inputs import TimedInputs


class Scenario:
    """Checked keys, from `load_scenario`. The files that they name are read once, when first needed."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._on_read: Callable[[float], None] | None = None  # Is told how far the reading of a trace is.

    def __repr__(self) -> str:
        return f"<Scenario: {', '.join(sorted(self._settings.model_fields_set))}>"

    @cached_property
    def _inputs(self) -> Inputs:
        if self._settings.forecast is None:
            return read_inputs(self._settings)
        from cachewright.forecast.registry import forecast_named
        from cachewright.scenario.timed_inputs import read_timed_inputs, with_forecast

        forecast_named(self._settings.forecast)  # A misspelt name fails before the logs are read.
        timed = read_timed_inputs(self._settings, on_read=self._on_read) if self._settings.sample else self._timed
        return with_forecast(timed, self._settings.forecast)

    @cached_property
    def _timed(self) -> "TimedInputs":
        from cachewright.scenario.timed_inputs import read_sampled_inputs  # A plain plan starts sooner without it.

        return read_sampled_inputs(self._settings, self._settings.sample, on_read=self._on_read)

    @property
    def problem(self) -> Problem:
        return self._inputs.problem

    @property
    def notices(self) -> list[str]:
        """What was assumed, and what looks wrong."""
        return [f"{level}: {text}" for level, text in self._inputs.notices]


def load_scenario(path: str | os.PathLike[str] | None = None, /, **keys: Any) -> Scenario:
    """A scenario from a TOML file, from keywords, or from a file whose keys the keywords replace.

    Where a key takes a table's path, it also takes a Polars or pandas frame, or a mapping of columns.
    """
    return Scenario(load_settings(None if path is None else Path(path), keys))


def settings_of(source: Scenario | Problem, keys: dict[str, Any]) -> Settings:
    given = Settings.read(keys)
    return source._settings.replaced_by(given) if isinstance(source, Scenario) else given


def inputs_of(source: Scenario | Problem) -> Inputs:
    if isinstance(source, Scenario):
        return source._inputs
    if not isinstance(source, Problem):
        raise TypeError(f"expected a Scenario from load_scenario or a Problem from build_problem, not {source!r}")
    return Inputs.of(source)
