"""Against the independent scorer, on the benchmark instances."""

import subprocess
import sys

import pytest


def script(shared, name, *words):
    command = [sys.executable, shared / "bench" / name, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("name", "best_known", "gap"), [("regional", 85_393_603, 0.015), ("tenants", 48_378_854, 0.01)]
)
def test_certified(shared, cli, name, best_known, gap):
    script(shared, "make_instance.py", name, name)
    summary = cli("plan", f"{name}/scenario.toml", "--json").summary
    assert summary["cost"] == pytest.approx(float(script(shared, "check_plan.py", name, "out/placement.csv")), rel=1e-9)
    assert summary["lower_bound"] <= best_known
    assert summary["gap"] == pytest.approx(summary["cost"] / summary["lower_bound"] - 1)
    assert summary["gap"] <= gap


@pytest.mark.parametrize(
    ("name", "reference"), [("backbone", 602_444_342), ("regional", 91_360_518), ("tenants", 49_456_989)]
)
def test_greedy(shared, cli, name, reference):
    script(shared, "make_instance.py", name, name)
    summary = cli("plan", f"{name}/scenario.toml", "--method", "greedy", "--json").summary
    assert summary["cost"] == pytest.approx(float(script(shared, "check_plan.py", name, "out/placement.csv")), rel=1e-9)
    assert summary["cost"] == pytest.approx(reference, rel=0.003)
