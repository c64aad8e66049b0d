"""Greedy on the backbone instance, beside the independent scorer."""

from benchmarks.harness import Row, check, instance, plan

REFERENCE_COST = 602_444_342


def run(scratch):
    backbone = instance(scratch, "backbone")
    ours, scorer = plan(backbone, "--method", "greedy", repeats=3), check(backbone, repeats=3)
    off, times = float(scorer.output) / REFERENCE_COST - 1, ours.seconds / scorer.seconds
    yield Row("`greedy` on backbone: cost against the reference", f"{off:+.3%}", "within 0.3%", abs(off) <= 0.003)
    measured = f"{times:.2f} T ({ours.seconds:.1f} s; T = {scorer.seconds:.1f} s)"
    yield Row("`greedy` on backbone: time", measured, "≤ 2.5 T", times <= 2.5)
