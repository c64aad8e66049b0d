"""The certified planner: proven gap and time, beside the independent scorer, greedy and HiGHS."""

import csv
import os
import random

from benchmarks.harness import Row, check, instance, plan

TARGETS = {"backbone": (0.01, 11), "regional": (0.015, 4), "tenants": (0.01, 2)}
SEED = os.environ.get("SEED", "0")


def change_demand(folder, share):
    """Halve or double the requests of a share of the rows, chosen at random."""
    rng, path = random.Random(0), folder / "demand.csv"
    with path.open() as old, path.with_suffix(".new").open("w") as new:
        rows = csv.reader(old)
        new.write(",".join(next(rows)) + "\n")
        for site, item, requests in rows:
            new.write(f"{site},{item},{float(requests) * (rng.choice([0.5, 2]) if rng.random() < share else 1):.6g}\n")
    path.with_suffix(".new").replace(path)


def replan(name, folder, first):
    change_demand(folder, 0.05)
    again = plan(folder, "--previous", folder / "out/placement.csv", out="again")
    share = again.seconds / first.seconds
    search = again.summary["search_seconds"] / first.summary["search_seconds"]
    measured = f"{share:.2f} of the time (the search alone {search:.2f}), gap {again.summary['gap']:.2%}"
    return Row(f"Replan of {name} after 5% of the demand changes", measured, "≤ 0.33", share <= 1 / 3)


def run(scratch):
    folders = {name: instance(scratch, name, "--seed", SEED) for name in TARGETS}
    plan(folders["tenants"])  # Compiles the kernels, if they aren't yet.
    runs = {name: plan(folder, repeats=3) for name, folder in folders.items()}
    unit = check(folders["backbone"], repeats=3).seconds
    yield Row("T, the scorer on backbone", f"{unit:.1f} s")
    for name, (gap, times) in TARGETS.items():
        ours, summary = runs[name], runs[name].summary
        assert abs(float(check(folders[name]).output) / summary["cost"] - 1) < 1e-9
        saving = 1 - summary["cost"] / summary["stats"]["greedy_cost"]
        measured = f"gap {summary['gap']:.2%} in {ours.seconds / unit:.1f} T; {saving:.1%} cheaper than greedy"
        met = summary["gap"] <= gap and ours.seconds <= times * unit
        yield Row(f"`certified` on {name}", measured, f"≤ {gap:.1%} in ≤ {times} T", met)
    highs = plan(folders["tenants"], "--method", "ilp", "--gap", runs["tenants"].summary["gap"], out="ilp")
    yield Row("HiGHS on tenants, to the same gap", f"{highs.seconds / unit:.1f} T")
    yield replan("backbone", folders["backbone"], runs["backbone"])
    million = instance(scratch, "backbone", "--seed", SEED, "--items", 1_000_000)
    large = plan(million)
    times = large.seconds / runs["backbone"].seconds
    measured = (
        f"{times:.1f}× the time ({large.seconds:.0f} s, {large.summary['stats']['iterations']} rounds), "
        f"{large.gigabytes:.1f} GB, gap {large.summary['gap']:.2%}"
    )
    yield Row("backbone with 1,000,000 items", measured, "≤ 12×, < 4 GB", times <= 12 and large.gigabytes < 4)
    yield replan("the 1,000,000 items", million, large)
