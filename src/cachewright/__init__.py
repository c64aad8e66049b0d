"""Plan what an ISP's caches hold. The names in `__all__` are the public API; every other module is private."""

from importlib import import_module
from typing import TYPE_CHECKING

from cachewright.version import VERSION

if TYPE_CHECKING:
    from cachewright.api.arrays import build_problem
    from cachewright.api.plan_result import Plan
    from cachewright.api.planning import evaluate, plan
    from cachewright.api.replay_result import Replay
    from cachewright.api.replaying import replay
    from cachewright.api.scenario import Scenario, load_scenario
    from cachewright.api.site_result import Siting
    from cachewright.api.siting import site
    from cachewright.errors import CachewrightError, InputError
    from cachewright.evaluation.scores import Evaluation
    from cachewright.model.problem import Problem

__version__ = VERSION
__all__ = [
    "CachewrightError",
    "Evaluation",
    "InputError",
    "Plan",
    "Problem",
    "Replay",
    "Scenario",
    "Siting",
    "build_problem",
    "evaluate",
    "load_scenario",
    "plan",
    "replay",
    "site",
]

# Loaded on first use, so that `cachewright --help` doesn't wait for NumPy.
_HOMES = {
    "errors": ("CachewrightError", "InputError"),
    "model.problem": ("Problem",),
    "evaluation.scores": ("Evaluation",),
    "api.arrays": ("build_problem",),
    "api.scenario": ("Scenario", "load_scenario"),
    "api.plan_result": ("Plan",),
    "api.planning": ("evaluate", "plan"),
    "api.replay_result": ("Replay",),
    "api.replaying": ("replay",),
    "api.site_result": ("Siting",),
    "api.siting": ("site",),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
