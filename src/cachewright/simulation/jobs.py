"""A replay's jobs, side by side on this machine's threads or on a cluster."""

import time
from collections.abc import Callable, Sequence
from threading import Event

from cachewright.model.clock import DAY, WEEK
from cachewright.simulation.engine.setup import Setup
from cachewright.simulation.run import Job, Outcome, run_job
from cachewright.simulation.strategies.hybrid import SHARES
from cachewright.simulation.strategies.registry import STRATEGIES
from cachewright.workers.pool import open_workers

_TELL_EVERY = 0.2  # Seconds. Finding a time's place in a trace on disk takes many reads.


def jobs_of(names: Sequence[str], *, sweeps_share: bool, replan_is_set: bool) -> list[Job]:
    """List the runs of these strategies. Where one has several, the comparison keeps the best."""
    jobs = []
    for name in dict.fromkeys(names):
        if STRATEGIES[name].takes_reactive_share and sweeps_share:
            jobs += [Job(name, reactive_share=share) for share in SHARES]
        elif STRATEGIES[name].knows_future and not replan_is_set:
            jobs += [Job(name, replan=DAY), Job(name, replan=WEEK)]  # With hindsight, it may as well take the better.
        else:
            jobs.append(Job(name))
    return jobs


def run_all(
    setups: Sequence[Setup], jobs: list[Job], scheduler: str | None, on_progress: Callable[[float], None]
) -> list[dict[Job, Outcome]]:
    """Run each job on each setup."""
    given_up, requests = Event(), sum(len(setup.trace) for setup in setups)
    served = {job: [0] * len(setups) for job in jobs}

    def watcher(job: Job, number: int) -> Callable[[float], None]:
        trace, due = setups[number].trace, 0.0

        def watch(now: float) -> None:
            nonlocal due
            if given_up.is_set():  # Or the thread would run on after Ctrl-C.
                raise KeyboardInterrupt
            if time.monotonic() >= due or now == trace.last:
                served[job][number], due = trace.index(now), time.monotonic() + _TELL_EVERY
                shares = [sum(counts) / requests for counts in served.values()]
                on_progress(min(shares) / 2 + sum(shares) / len(jobs) / 2)

        return watch

    with open_workers(scheduler) as workers:
        try:
            shared = [workers.keep(setup) for setup in setups]
            handles = {
                job: [
                    workers.submit(run_job, setup, job, None if scheduler else watcher(job, number))
                    for number, setup in enumerate(shared)
                ]
                for job in sorted(jobs, key=lambda job: not STRATEGIES[job.strategy].has_shadows)  # The slowest first.
            }
            outcomes: list[dict[Job, Outcome]] = [{} for _ in setups]
            done = 0
            for job in jobs:
                for number, handle in enumerate(handles[job]):
                    outcomes[number][job] = workers.gather([handle])[0]
                    done += len(setups[number].trace)
                    if scheduler:  # A worker can't tell how far it is, so each run counts when it ends.
                        on_progress(done / requests / len(jobs))
            return outcomes
        finally:
            given_up.set()
