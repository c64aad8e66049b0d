"""How long a user waits for help, and for the first demo."""

from benchmarks.harness import Row, cachewright


def run(scratch):
    for words in (["--help"], ["plan", "--help"]):
        seconds = cachewright(*words, repeats=5).seconds
        yield Row(f"`{' '.join(words)}`", f"{seconds:.2f} s", "< 0.3 s", seconds < 0.3)
    nothing_compiled = {"NUMBA_CACHE_DIR": str(scratch / "kernels")}
    seconds = cachewright("demo", "--out", scratch / "demo", env=nothing_compiled).seconds
    yield Row("First `demo`, compiling included", f"{seconds:.0f} s", "< 60 s", seconds < 60)
