"""Deals the pairs of two folders out to Dask's workers, and goes on past those that fail."""

import contextlib
import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask.config
import distributed
import jax

from cdjax.inference.cluster.worker import Outcome, Recipe, detector, digest_of, map_pair
from cdjax.inference.scenes.jobs import Job, require_within_aoi
from cdjax.inference.scenes.scene import open_scene
from cdjax.inference.scenes.sinks import Summary, Targets, total
from cdjax.runtime import Finding, UserError, first_line, progress, require
from cdjax.runtime.buckets.bucket import is_remote
from cdjax.runtime.clusters import visible_gpus

_IN_FLIGHT = 1024
"""At most this many jobs are submitted at once, so that memory does not grow with the folder."""
_KILLED = "It ended each worker that tried it. Give the workers more memory."
_LOCAL = {
    # Dask would have glibc hand back each tile's scratch, which the kernel then clears again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}


def map_folders(
    models: Sequence[str],
    before: Path,
    after: Path,
    wanted: Targets,
    options: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
    overwrite: bool = False,
) -> tuple[Summary, dict[str, str]]:
    """Returns the maps' total, and the reason for each pair that failed. Workers must see the same paths."""
    require(scheduler != "", "--scheduler is empty. Give an address, such as tcp://HOST:8786.")
    require(scheduler or (workers or 0) >= 1, f"--workers is {workers}. Give 1 or more.")
    if options.get("aoi"):
        options = options | {"aoi": str(_absolute(Path(options["aoi"])))}
    jax.config.update("jax_platforms", "cpu")  # The GPUs are the workers'.
    addresses = tuple(each if is_remote(each) else str(_absolute(Path(each))) for each in models)
    recipe = Recipe(addresses, digest_of(addresses), options)
    writer = detector(*recipe[:2])._writer(**options)  # Refuses bad options once, not for each pair.
    wanted = {option: _absolute(path) for option, path in wanted.items()}
    jobs = writer.plan(_absolute(before), _absolute(after), wanted, overwrite)
    require(jobs[0].name, "--workers and --scheduler share out two folders of images. Leave them out here.")
    if writer.read_options.aoi:
        try:
            require_within_aoi(open_scene(*job[:2], writer.bbox, writer.read_options) for job in jobs)
        except UserError as error:
            if error.finding.code == "outside":  # Any other fault is one pair's, and its worker reports it.
                raise

    summary, failures, said, finished = Summary(0, 0, 0, 0.0), {}, set[Finding](), 0
    with _connected(min(workers or 0, len(jobs)), scheduler) as client:
        for job, outcome in progress.track(_outcomes(client, recipe, jobs), "Mapping pairs", len(jobs)):
            if isinstance(outcome, str):
                failures[job.name] = outcome
                continue
            progress.say(*(each for each in outcome.findings if each not in said))
            said.update(outcome.findings)
            summary, finished = total([summary, outcome.summary]), finished + outcome.was_finished
    if finished:
        progress.say(f"{finished:,} of the {len(jobs):,} maps were finished already.")
    return summary, dict(sorted(failures.items()))


def _absolute(path: Path) -> Path:
    return path.expanduser().resolve()


def _outcomes(
    client: distributed.Client, recipe: Recipe, jobs: list[Job]
) -> Iterator[tuple[Job, Outcome | str]]:
    """Runs all jobs. Dask blames a worker's death on every job that it held, so those are retried alone."""
    suspects = []
    for job, outcome in _attempts(client, recipe, jobs, _IN_FLIGHT):
        if outcome == _KILLED:
            suspects.append(job)
        else:
            yield job, outcome
    yield from _attempts(client, recipe, suspects, 1)


def _attempts(
    client: distributed.Client, recipe: Recipe, jobs: list[Job], at_once: int
) -> Iterator[tuple[Job, Outcome | str]]:
    waiting, running, arriving = iter(jobs), {}, distributed.as_completed()

    def submit(count: int) -> None:
        for job in itertools.islice(waiting, count):
            future = client.submit(map_pair, recipe, job, pure=False)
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
