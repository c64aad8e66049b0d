"""The papers' methods at their scales, beside greedy."""

from benchmarks.harness import Row, instance, plan

INSTANCES = {"backbone": ("parallel", "gps", "partial", "clustered"), "regional": ("holistic",)}


def run(scratch):
    for name, methods in INSTANCES.items():
        folder = instance(scratch, name)
        greedy = plan(folder, "--method", "greedy")
        for method in methods:
            ours = plan(folder, "--method", method)
            measured = (
                f"{ours.seconds:.0f} s ({ours.seconds / greedy.seconds:.1f}× greedy), {ours.gigabytes:.1f} GB; "
                f"{ours.summary['cost'] / greedy.summary['cost']:.2f}× its cost in "
                f"{ours.summary['stats']['iterations']:,} iterations"
            )
            yield Row(f"`{method}` on {name}", measured, "< 30 s, < 2 GB", ours.seconds < 30 and ours.gigabytes < 2)
