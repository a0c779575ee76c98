"""Deals jobs out to the workers of a Dask cluster, and goes on past those that fail."""

import contextlib
import dataclasses
import itertools
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any

import dask.config
import distributed
import jax

from cdjax.runtime import progress
from cdjax.runtime.clusters import visible_gpus
from cdjax.runtime.errors import UserError, first_line, on_command_line, require

Outcomes = Iterator[tuple[Any, Any]]
"""Each job comes with its result or, as text, the reason why it failed."""
_one_at_a_time = threading.Lock()
_IN_FLIGHT = 1024
"""At most this many jobs are submitted at once, so that memory does not grow with the folder."""
_KILLED = "It ended each worker that tried it. Give the workers more memory."
_LOCAL = {
    # Dask would have glibc hand back each tile's scratch, which the kernel then clears again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}


@dataclasses.dataclass(frozen=True)
class Workers:
    """These are `count` new processes on this machine, or else the workers of a running scheduler."""

    count: int | None
    scheduler: str | None

    def __post_init__(self) -> None:
        require(self.scheduler != "", "--scheduler is empty. Give an address, such as tcp://HOST:8786.")
        require(self.scheduler or (self.count or 0) >= 1, f"--workers is {self.count}. Give 1 or more.")
        jax.config.update("jax_platforms", "cpu")  # The GPUs are the workers'.

    @contextlib.contextmanager
    def running(self, work: Callable, jobs: list) -> Iterator[Outcomes]:
        with _connected(min(self.count or 0, len(jobs)), self.scheduler) as client:
            yield _outcomes(client, work, jobs)


def _on_a_worker(work: Callable, job: Any) -> Any:
    """Does a job, or returns the reason why it cannot. That is text, since an error may not pickle."""
    with _one_at_a_time, on_command_line():  # A job keeps all of a worker's devices busy.
        progress.set_quiet(True)
        try:
            return work(job)
        except UserError as error:
            return str(error)


def _outcomes(client: distributed.Client, work: Callable, jobs: list) -> Outcomes:
    """Runs all jobs. Dask blames a worker's death on every job that it held, so those are retried alone."""
    suspects = []
    for job, outcome in _attempts(client, work, jobs, _IN_FLIGHT):
        if outcome == _KILLED:
            suspects.append(job)
        else:
            yield job, outcome
    yield from _attempts(client, work, suspects, 1)


def _attempts(client: distributed.Client, work: Callable, jobs: list, at_once: int) -> Outcomes:
    waiting, running, arriving = iter(jobs), {}, distributed.as_completed()

    def submit(count: int) -> None:
        for job in itertools.islice(waiting, count):
            future = client.submit(_on_a_worker, work, job, pure=False)
            running[future] = job
            arriving.add(future)

    submit(at_once)
    for future in arriving:
        if future.status == "cancelled":
            raise UserError("Lost contact with the scheduler. Run the same command to go on.")
        try:
            outcome = future.result()
        except distributed.KilledWorker:
            outcome = _KILLED
        except Exception as error:
            outcome = f"{type(error).__name__}: {first_line(error)}."
        yield running.pop(future), outcome
        submit(1)


@contextlib.contextmanager
def _connected(workers: int, scheduler: str | None) -> Iterator[distributed.Client]:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with contextlib.ExitStack() as stack:
        try:
            cluster = scheduler or stack.enter_context(_local(workers))
            client = stack.enter_context(distributed.Client(cluster))
        except Exception as error:  # Each of Dask's protocols fails in a way of its own.
            checks = "the address"
            if scheduler and scheduler.lower().startswith(("tls:", "wss:")):
                checks += ", and the certificates under distributed.comm.tls in Dask's config"
            cause = f"Cannot reach {scheduler or 'the workers'}: {first_line(error)}."
            raise UserError(f"{cause} Check {checks}.") from None
        if not client.nthreads():
            progress.say(f"{scheduler} has no workers yet. Waiting for them.")
        yield client
        if not scheduler:  # Closing may hang while a killed worker is being started again.
            with contextlib.suppress(TimeoutError):
                client.wait_for_workers(workers, timeout=60)


@contextlib.contextmanager
def _local(workers: int) -> Iterator[distributed.SpecCluster]:
    """Starts a cluster on loopback, and deals the GPUs out to its workers in turn."""
    gpus = visible_gpus()

    def worker(number: int) -> dict[str, Any]:
        environment = {"CUDA_VISIBLE_DEVICES": gpus[number % len(gpus)]} if gpus else {}
        if workers > len(gpus):
            environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        options = {"nthreads": 1, "memory_limit": 0, "env": environment, "silence_logs": logging.CRITICAL}
        return {"cls": distributed.Nanny, "options": options | loopback}

    loopback = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = {"cls": distributed.Scheduler, "options": loopback | {"port": 0}}
    nannies = {number: worker(number) for number in range(workers)}
    with dask.config.set(_LOCAL), distributed.SpecCluster(nannies, scheduler) as cluster:
        yield cluster
