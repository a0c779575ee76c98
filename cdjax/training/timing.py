"""Measures where a run's time goes."""

import collections
import contextlib
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

import jax

from cdjax.runtime import progress

T = TypeVar("T")

_TRACED_STEPS = range(2, 5)
"""These steps are counted from where the run starts or resumes. The first two are slower than the rest."""


class Stopwatch:
    """Measures the share of the time that each activity has kept the loop waiting."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._seconds: dict[str, float] = collections.defaultdict(float)

    @contextlib.contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._seconds[activity] += time.perf_counter() - started

    def waiting_for(self, activity: str, items: Iterable[T]) -> Iterator[T]:
        remaining = iter(items)
        while True:
            with self.timing(activity):
                item = next(remaining, None)
            if item is None:
                return
            yield item

    def shares(self) -> dict[str, float]:
        total = time.perf_counter() - self._started
        return {f"time_in_{activity}": seconds / total for activity, seconds in self._seconds.items()}


@contextlib.contextmanager
def tracing(batches: Iterable[T], folder: Path) -> Iterator[Iterator[T]]:
    """Yields the same batches, and has JAX's profiler record the steps that take a few of them."""

    def traced() -> Iterator[T]:
        for number, batch in enumerate(batches):
            if number == _TRACED_STEPS.start:
                profiler.enter_context(jax.profiler.trace(folder, create_perfetto_trace=True))
                progress.say(f"Recording a trace of {len(_TRACED_STEPS)} steps in {folder}.")
            if number == _TRACED_STEPS.stop:
                profiler.close()
            yield batch

    with contextlib.ExitStack() as profiler:
        yield traced()
