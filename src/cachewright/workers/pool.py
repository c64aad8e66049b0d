"""Pure functions, run here or on a cluster. Their results stay where they were made until they are gathered."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Generic, Protocol, TypeVar

Value = TypeVar("Value")
Value_co = TypeVar("Value_co", covariant=True)


class Handle(Protocol, Generic[Value_co]):
    """A value that the workers have, or will have."""

    def result(self) -> Value_co: ...


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many tasks can run at once."""

    def keep(self, value: Value) -> Handle[Value]:
        """Hand over a value that many tasks will use."""

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Handle[Value]:
        """An argument that is a handle arrives as its value. A task may be run again, so it must change nothing."""

    def gather(self, handles: Sequence[Handle[Value]]) -> list[Value]: ...


class Threads:
    """Compiled kernels release the GIL, so threads use every core."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count) if count > 1 else None

    def keep(self, value: Value) -> Handle[Value]:
        done: Future[Value] = Future()
        done.set_result(value)
        return done

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Handle[Value]:
        # Tasks start in the order given, so whatever one waits for has already started.
        def call() -> Value:
            return function(*_values(arguments))

        return self.keep(call()) if self._pool is None else self._pool.submit(call)

    def gather(self, handles: Sequence[Handle[Value]]) -> list[Value]:
        return [handle.result() for handle in handles]

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)


IN_TURN = Threads(1)  # Runs each task at once, on the caller's thread.


@contextmanager
def open_workers(scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        workers = Threads(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
        try:
            yield workers
        finally:
            workers.close()
    else:
        from cachewright.workers.cluster import connect

        with connect(scheduler) as cluster:
            yield cluster


def _values(arguments: Iterable[Any]) -> list[Any]:
    return [argument.result() if isinstance(argument, Future) else argument for argument in arguments]
