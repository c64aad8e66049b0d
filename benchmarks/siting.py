"""Siting on the largest network of the Topology Zoo, beside the paper's method."""

from benchmarks.harness import SHARED, Row, cachewright


def run(scratch):
    flags = ["--topology", SHARED / "data/topologies/zoo/Kdl.graphml", "--caches", 20, "--out", scratch, "--json"]
    for method in ("optimal", "k-center", "swing"):
        ours = cachewright("site", *flags, "--method", method)
        mean, worst, gap = (ours.summary[key] for key in ("mean_distance", "max_distance", "gap"))
        measured = f"mean {mean:.2f}, at most {worst:g} hops, {ours.seconds:.0f} s"
        what = f"`site --method {method}`, 20 caches on Kdl"
        yield (
            Row(what, measured)
            if gap is None
            else Row(what, f"{measured}, gap {gap:.2%}", "≤ 1%, < 30 s", gap <= 0.01 and ours.seconds < 30)
        )
