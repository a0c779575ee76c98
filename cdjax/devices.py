"""The only module that launches on devices, replicates onto them and fetches from them.

JAX keeps `pmap` in maintenance mode, so everything that depends on it is here.
"""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from cdjax.errors import require
from cdjax.files import cache_folder
from cdjax.ops.collectives import AXIS

T = TypeVar("T")

_CPU_OPTIONS: dict[str, Any] = {
    # The default schedule runs operations side by side, and needs a third more memory for it.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,  # Where the CPU has such vectors. The default stops at 256 bits.
}


def enable_compile_cache() -> None:
    """Turns the compile cache on, unless the user has given JAX one."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = cache_folder() / "compiled"
        with contextlib.suppress(OSError):  # A read-only home only costs time.
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))


def describe() -> dict[str, Any]:
    device = jax.devices()[0]
    return {"platform": device.platform, "kind": device.device_kind, "count": jax.device_count()}


def tiles_at_once() -> int:
    """A CPU is fastest on one tile, which stays in its caches. An accelerator needs more to be busy."""
    return jax.local_device_count() * (1 if jax.default_backend() == "cpu" else 8)


def require_divisible(key: str, batch_size: int) -> None:
    count = jax.device_count()
    below = batch_size // count * count
    nearest = " or ".join(str(size) for size in (below, below + count) if size)
    require(below == batch_size, f"{key} is {batch_size}, which {count} devices cannot share. Use {nearest}.")


def launch(function: Callable[..., T]) -> Callable[..., T]:
    """Runs a per-device function on all devices. Its arguments come from `replicate` or `split`."""
    return jax.pmap(function, AXIS)


def compile_step(step: Callable[..., T], state: Any, batch: Any) -> Callable[..., T]:
    """Like `launch`, but donates the state, and compiles now and never again."""
    lowered = jax.pmap(step, AXIS, donate_argnums=0).lower(state, batch)
    return lowered.compile(_CPU_OPTIONS if jax.default_backend() == "cpu" else None)


def replicate(tree: T) -> T:
    """A copy on each device, which shares no memory with `tree` and so may be donated."""
    count = jax.local_device_count()
    return _put(jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), tree))


def split(batch: T) -> T:
    """Starts to move an equal share of the batch to each device, and returns at once."""
    count = jax.local_device_count()
    return _put(jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]), batch))


def one_ahead(work: Iterable[T]) -> Iterator[T]:
    """Starts each item before it hands over the previous one, so that the devices need not wait."""
    for current, _ in itertools.pairwise(itertools.chain(work, [None])):
        yield current  # type: ignore[misc]


def fetch(replicated: T) -> T:
    """The first device's copy, as NumPy arrays of their own."""
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0))[0, ...].copy(), replicated)


def gather(shares: jax.Array) -> np.ndarray:
    """The inverse of `split`."""
    return np.asarray(shares).reshape(-1, *shares.shape[2:])


def _put(tree: T) -> T:
    mesh = jax.sharding.Mesh(jax.local_devices(), (AXIS,))
    return jax.device_put(tree, jax.NamedSharding(mesh, jax.P(AXIS)))
