"""What programs were written against, and what users have stored, must go on working."""

import inspect
import json
import shutil
import sqlite3
from contextlib import closing
from importlib import import_module
from pathlib import Path

import pytest

import cachewright
from cachewright import evaluate, load_scenario, plan, replay
from cachewright.cli.flags import Parser
from cachewright.cli.main import COMMANDS
from cachewright.control.controller.controller import Controller
from cachewright.control.controller.inventory.deployment import read_deployment
from cachewright.control.controller.inventory.versions import Rollout
from cachewright.control.controller.reloading import Files, Reloader
from cachewright.control.controller.store import Store
from cachewright.control.controller.web.app import build_app
from cachewright.control.controller.web.status import status_of
from cachewright.control.protocol.numbered import read_orders
from cachewright.settings.scenario_file import load_settings


@pytest.fixture
def stored():
    shutil.copytree(Path(__file__).parents[1] / "stored/1", ".", dirs_exist_ok=True)


@pytest.fixture
def controller(stored):
    Path("state").mkdir()
    with closing(sqlite3.connect("state/controller.sqlite")) as database:
        database.executescript(Path("controller.sql").read_text())
    controller = Controller(
        Store(Path("state")), Rollout(read_deployment(load_settings(Path("scenario.toml"), {}))), 60
    )
    yield controller
    controller.store.close()


def surface(controller):
    found = {}
    for name in cachewright.__all__:
        thing = getattr(cachewright, name)
        if inspect.isfunction(thing):
            found[name] = [
                f"{each.name}: {each.kind.name.lower()}" for each in inspect.signature(thing).parameters.values()
            ]
        else:
            found[name] = [member for member in dir(thing) if member[0] != "_" and not hasattr(Exception, member)]
    for command in COMMANDS:
        import_module(f"cachewright.cli.{command}").arguments(parser := Parser(command, ""))
        found[f"cachewright {command}"] = " ".join(sorted(parser._option_string_actions))
    paths = build_app(controller, Reloader(controller, Files(Path("scenario.toml"), {}))).openapi()["paths"]
    return found | {"routes": sorted(f"{method.upper()} {path}" for path in paths for method in paths[path])}


def test_the_public_surface(controller):
    assert surface(controller) == json.loads(Path(__file__).with_name("surface.json").read_text())


@pytest.mark.parametrize("trace", ["trace.csv", "trace.parquet"])
def test_stored_files_open(stored, trace):
    scenario = load_scenario("scenario.toml", logs=trace)
    assert evaluate(scenario, "placement.csv").cost == 100 * 3 * 1
    assert replay(scenario, "none").strategies["requests"][0] == 9
    for keys in (
        {"previous": "placement.csv", "prices": "prices.csv"},
        {"clusters": "clusters.csv", "method": "clustered"},
        {"sites": "sites.csv"},
    ):
        assert not plan(load_scenario("scenario.toml", logs=trace, **keys)).evaluation.violations


def test_a_stored_sample_opens(stored):
    """Half of 100 URLs, by seed 7. In all, 400 requests of 100 bytes at a."""
    sample = Path(__file__).parents[1] / "stored/2/sample.parquet"
    summary = replay(load_scenario("scenario.toml", logs=sample), "none").summary()
    none = summary["strategies"]["none"]
    assert (summary["sample"], none["requests"], none["cost"]) == (0.5, 400, pytest.approx(400 * 100 * (1 + 5)))


def test_stored_controller_state_opens(controller):
    status = status_of(controller)
    assert (status["generation"], status["caches"]["a"]["requests"], status["caches"]["b"]["state"]) == (
        1,
        7,
        "drained",
    )
    assert [pin.title for pin in controller.orders("a").whole().pins] == ["tv.example/x"]
    assert (len(controller.store.releases()), controller.purge_progress(1)["titles"]) == (1, ("tv.example/y",))
    assert read_orders(Path("orders.json").read_text()).generation == 1
