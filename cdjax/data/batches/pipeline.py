"""Streams training batches, so that batch number n depends on the seed and n alone.

So a checkpoint needs no state of the stream, and a run resumes with any number of workers.
"""

import contextlib
import functools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import cv2
import grain
import numpy as np

from cdjax.data.batches.views import Examples
from cdjax.imagery import Pair
from cdjax.runtime import require, signals, usable_cores

_BATCHES_AHEAD, _REMOTE_READS = 2, 16
_WHOLE = slice(0, None, 1)
_ENDLESS = 2**48
"""This length stands for no end. That of Grain's own endless stream overflows in batches of one."""


def batches(
    examples: Examples,
    labeled_size: int,
    unlabeled_size: int,
    seed: int,
    share: slice = _WHOLE,
    labels_alone: int = 0,
) -> grain.MapDataset:
    """Returns an endless stream of batches.

    Each has `labeled`, with before, after and label. From step `labels_alone` on, it also has `unlabeled`,
    with each view and `valid`.
    The share `i::n` is the i-th of n equal parts of each batch. The others are not read.
    """

    def stream(pairs: list[Pair], make: Callable, size: int, seed: int) -> grain.MapDataset:
        def pair_at(index: int) -> Pair:
            epoch, position = divmod(index, len(pairs))
            return pairs[_order(len(pairs), seed, epoch)[position]]

        # Epochs run into each other, so a batch may be larger than the list.
        made = grain.MapDataset.range(_ENDLESS).map(pair_at).random_map(make, seed=seed)
        return made.batch(size // share.step)[share]

    splits = examples.dataset.splits
    labeled = stream(splits.labeled, examples.labeled, labeled_size, 2 * seed)
    if not examples.views:
        return labeled.map(lambda batch: {"labeled": batch})
    unlabeled = stream(splits.unlabeled, examples.unlabeled, unlabeled_size, 2 * seed + 1)

    def joined(step: int, batch: dict[str, Any]) -> dict[str, Any]:
        return {"labeled": batch} if step < labels_alone else {"labeled": batch, "unlabeled": unlabeled[step]}

    return labeled.map_with_index(joined)


@functools.lru_cache(maxsize=8)
def _order(length: int, seed: int, epoch: int) -> np.ndarray:
    """Shuffles one epoch. Grain's own shuffle takes milliseconds for each element of a short list."""
    return np.random.RandomState([seed, epoch]).permutation(length)


@contextlib.contextmanager
def prefetching(
    steps: grain.MapDataset, workers: int | None, is_remote: bool = False
) -> Iterator[Iterator[dict[str, Any]]]:
    """Iterates in order, while worker processes or one thread prepare the next batches.

    Reads from a bucket mostly wait, so there many batches are made at a time.
    """
    threads = _REMOTE_READS if is_remote else 0
    if workers is None:
        workers = min(usable_cores() // 4, 16)
    if workers:
        _require_that_workers_can_start()
        options = grain.MultiprocessingOptions(workers, per_worker_buffer_size=_BATCHES_AHEAD)
        dataset = steps.to_iter_dataset(grain.ReadOptions(threads, threads))
        dataset = dataset.mp_prefetch(options, worker_init_fn=_start_worker)
    else:
        dataset = steps.to_iter_dataset(grain.ReadOptions(threads or 1, threads or _BATCHES_AHEAD))
    with contextlib.closing(iter(dataset)) as iterator:
        yield iterator


def _require_that_workers_can_start() -> None:
    """Starts a trial process, since Grain hangs on a worker that dies while it imports the main script."""
    trial = multiprocessing.get_context("spawn").Process()
    trial.start()
    trial.join()
    remedy = "Train under `if __name__ == '__main__':`, or set data.workers to 0."
    require(trial.exitcode == 0, f"Data workers import your script again, and that failed. {remedy}")


def _start_worker(index: int, count: int) -> None:
    cv2.setNumThreads(1)
    # Ctrl-C and schedulers signal the whole process group. The parent ends its workers once it has saved.
    for number in signals.stops():
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """Ends this worker when its parent ends, since a parent that was killed cannot do so."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
