"""Coordinates several processes that train one model. The first, the lead, prints and keeps the workdir.

With one process, nothing is exchanged and nothing connects.
"""

import atexit
import contextlib
import dataclasses
import multiprocessing.connection
import os
import pickle
import secrets
import socket
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from cdjax.runtime import clusters, progress
from cdjax.runtime.errors import UserError, first_line, require

T = TypeVar("T")

_SECONDS_TO_PART = 30
"""A host that ends with an error of its own waits this long for the others."""
_LOOPBACK = ("localhost", "127.0.0.1")
_SECONDS_TO_CONNECT = 20


@dataclasses.dataclass(frozen=True)
class Cluster:
    coordinator: str
    """This is the lead's name or address, with a free port of it."""
    hosts: int
    index: int

    def __post_init__(self) -> None:
        port = self.coordinator.rpartition(":")[2]
        require(self.lead and port.isdigit(), f"--coordinator is '{self.coordinator}'. Give HOST:PORT.")
        require(
            0 <= self.index < self.hosts,
            f"--host-index is {self.index} and --hosts is {self.hosts}. Number the hosts from 0.",
        )

    @property
    def lead(self) -> str:
        return self.coordinator.rpartition(":")[0]


def join(cluster: Cluster | None = None) -> None:
    """Joins that cluster, or the one that this process was started in, unless the caller already has."""
    is_one_of_several = bool(cluster) or clusters.is_one_of_several()
    if not jax.distributed.is_initialized() and is_one_of_several is not False:
        jax.config.update("jax_enable_preemption_service", False)  # The loop answers SIGTERM itself.
        try:
            with progress.waiting("Waiting for the other hosts"):
                jax.distributed.initialize(shutdown_timeout_seconds=_SECONDS_TO_PART, **_arguments(cluster))
        except (RuntimeError, ValueError) as error:
            cause = first_line(error)
            if is_one_of_several is None and "must be called before" in cause:  # A notebook on one TPU VM.
                return
            remedy = "Start the same command on each, before JAX is used."
            raise UserError(f"Cannot join the other hosts: {cause}. {remedy}") from None
        if count() > 1:
            _hold_lifeline(cluster.lead if cluster else "")
    progress.set_quiet(not is_lead())


def _arguments(cluster: Cluster | None) -> dict[str, Any]:
    if cluster is None:
        return {"local_device_ids": clusters.slurm_gpus()}
    return {
        "coordinator_address": cluster.coordinator,
        "coordinator_bind_address": cluster.coordinator if cluster.lead in _LOOPBACK else None,
        "num_processes": cluster.hosts,
        "process_id": cluster.index,
        "cluster_detection_method": "deactivate",
    }


def count() -> int:
    return jax.process_count()


def is_lead() -> bool:
    return jax.process_index() == 0


def own_share() -> slice:
    """Returns the slice of any list that is this host's share of it."""
    return slice(jax.process_index(), None, count())


def gather(value: T) -> list[T]:
    """Returns every host's value, which should be small."""
    if count() == 1:
        return [value]
    words = _to_words(value)
    longest = multihost_utils.process_allgather(np.int32(len(words))).max()
    return list(map(pickle.loads, multihost_utils.process_allgather(np.resize(words, longest))))


def together(work: Callable[[], T]) -> T:
    """Runs the work on each host and returns its own result. A UserError on one is raised on all."""
    if count() == 1:
        return work()
    problem = None
    try:
        result = work()
    except UserError as error:
        problem = f"On host {jax.process_index()}: {error}"
    for each in gather(problem):
        require(each is None, str(each))
    return result


def by_lead(work: Callable[[], T]) -> T:
    """Runs the work on the lead alone, and returns its result on every host."""
    if count() == 1:
        return work()
    words = _to_words(together(work if is_lead() else lambda: None))
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(words))))
    return pickle.loads(multihost_utils.broadcast_one_to_all(np.resize(words, length)))


def _to_words(value: object) -> np.ndarray:
    """Pickles a value into 32-bit words. They may be padded, since unpickling ignores what follows."""
    pickled = pickle.dumps(value)
    return np.frombuffer(pickled + bytes(-len(pickled) % 4), np.uint32)


def _hold_lifeline(lead: str) -> None:
    """Makes this process end at once, and in one line, when that of another host has died.

    A device would wait for the dead one's part of a collective, until JAX aborts over missed heartbeats.
    So each host keeps an idle connection to the lead, which the system closes however a process ends.
    `lead` is host 0's name as this host knows it, or empty. Behind a firewall, JAX's heartbeats remain.
    """
    lines, token = [], secrets.token_bytes(16)
    with socket.socket() as end:
        end.settimeout(_SECONDS_TO_CONNECT)
        if is_lead():
            end.bind((lead if lead in _LOOPBACK else "", 0))
            end.listen(count())
        name, port, token = gather((socket.gethostname(), end.getsockname()[1], token))[0]
        with contextlib.suppress(OSError):
            if not is_lead():
                end.connect((lead or name, port))
                end.sendall(token)
                if end.recv(1):
                    lines.append(end.dup())
            while is_lead() and len(lines) < count() - 1:
                line, _ = end.accept()
                line.settimeout(_SECONDS_TO_CONNECT)
                if line.recv(len(token)) == token:  # A stranger's hanging up must not end the run.
                    line.sendall(b"!")
                    lines.append(line)
    leaving = threading.Event()
    atexit.register(leaving.set)  # JAX then waits until every host has got this far.
    threading.Thread(target=_watch, args=(lines, leaving), daemon=True).start()


def _watch(lines: list[socket.socket], leaving: threading.Event) -> None:
    if multiprocessing.connection.wait(lines) and not leaving.is_set():
        message = "Lost contact with another host. Start the same command on all hosts to resume."
        print(f"cdjax: {message}", file=sys.stderr, flush=True)
        os._exit(1)
