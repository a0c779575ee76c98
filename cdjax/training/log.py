"""Records a run's scalars, and where its time goes, in metrics.jsonl and for TensorBoard."""

import collections
import contextlib
import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax

# Not tensorboardX, which imports torch wherever that is installed.
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from cdjax.runtime import progress
from cdjax.runtime.files import write_text, writing

Callback = Callable[[dict[str, Any]], object]
T = TypeVar("T")

_TRACED_STEPS = range(2, 5)
"""These steps are counted from where the run starts or resumes. The first two are slower than the rest."""


def read_log(path: Path) -> list[dict[str, Any]]:
    """Returns every whole line of the log. A killed run may have left half of one."""
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


class Log:
    """Opens the log of a run that goes on from `step`, and cuts off what came after that checkpoint."""

    def __init__(self, folder: Path, step: int, callbacks: Sequence[Callback] = ()) -> None:
        path, self._callbacks = folder / "metrics.jsonl", callbacks
        # A step's validation follows its checkpoint, so it will be repeated.
        kept = [line for line in read_log(path) if line["step"] <= (step if "loss" in line else step - 1)]
        write_text(path, "".join(json.dumps(line) + "\n" for line in kept))
        self._lines, self._events = path, folder / "tensorboard" / f"events.out.tfevents.{time.time_ns()}"
        self._write_event(file_version="brain.Event:2")
        # This makes TensorBoard drop what earlier files hold from that step on.
        self._write_event(step=step + 1, session_log=SessionLog(status=SessionLog.START))

    def write(self, step: int, scalars: dict[str, float]) -> None:
        with writing(self._lines), self._lines.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"step": step, **scalars}) + "\n")
        values = [Summary.Value(tag=name, simple_value=value) for name, value in scalars.items()]
        self._write_event(step=step, summary=Summary(value=values))
        for callback in self._callbacks:
            callback({"step": step, **scalars})

    def _write_event(self, **fields: Any) -> None:
        with writing(self._events):
            self._events.parent.mkdir(exist_ok=True)
            with self._events.open("ab") as file:
                RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())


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

    def waiting_for(self, activity: str, items: Iterator[T]) -> Iterator[T]:
        timed_next = self.timing(activity)(next)
        return iter(lambda: timed_next(items, None), None)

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
