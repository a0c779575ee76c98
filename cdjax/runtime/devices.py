"""Compiles and launches programs on devices, and moves arrays to and from them. No other module does."""

import contextlib
import functools
import itertools
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from cdjax.runtime.collectives import AXIS
from cdjax.runtime.errors import UserError, first_line, require
from cdjax.runtime.files import cache_folder

T = TypeVar("T")

_LARGE_STATE = 2**28
_MOST_SLOTS, _CPU_PIXELS, _ACCELERATOR_PIXELS, _LARGE_MEMORY = 64, 2**20, 2**21, 32 * 2**30
_CPU_WORK = 2**40
"""This caps a launch's pixels times the network's parameters, at under a second of one core."""
_OPTIONS: dict[str, dict[str, Any]] = {
    "cpu": {
        # The default schedule runs operations side by side, and needs a third more memory for it.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_prefer_vector_width": 512,  # Where the CPU has such vectors. The default stops at 256 bits.
        # Matrix products are left to Eigen, which is faster at them than the default library.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE",
        # Keeps barriers until after fusion, so that `ops` can say which maps are stored, not recomputed.
        "xla_disable_hlo_passes": "cse_barrier_expander",
    },
    # XLA would cut the images of a small batch into strips, and copy them back and forth around BatchNorm.
    "tpu": {"xla_tpu_run_space_to_batch": False, "xla_tpu_run_space_to_batch_on_new_platforms": False},
}


def enable_compile_cache() -> None:
    """Turns the compile cache on, unless the user has given JAX one.

    Several hosts get none, since only the lead would write to it, and then alone skip compiling.
    """
    if jax.distributed.is_initialized() and jax.process_count() > 1:
        return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = cache_folder() / "compiled"
        with contextlib.suppress(OSError):  # A read-only home only costs time.
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))


def drop_caches_beside(state: Any) -> None:
    """Frees the traces and small programs that are left from making a large state.

    They take a third of a gigabyte, which on a CPU the step needs. The result of `compile_step` is kept.
    """
    if jax.default_backend() == "cpu" and sum(leaf.nbytes for leaf in jax.tree.leaves(state)) > _LARGE_STATE:
        jax.clear_caches()


def dispatch_from_caller() -> None:
    """Makes a CPU's programs allocate in the calling thread. Call it before any use of a device."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def describe() -> dict[str, Any]:
    device = jax.devices()[0]
    counts = {"count": jax.device_count(), "hosts": jax.process_count()}
    return {"platform": device.platform, "kind": device.device_kind, **counts}


class Launch(NamedTuple):
    """A launch maps `slots` tiles on each device: as one batch if `at_once`, and else one by one."""

    slots: int
    at_once: bool

    @property
    def longest_run(self) -> int:
        """Returns how many neighbouring tiles to queue together. Short runs leave a batch few empty slots."""
        return max(self.slots // 4, 1) if self.at_once else self.slots


def launch_of(tile_size: int, parameters: int) -> Launch:
    """Sizes a launch: a full batch on an accelerator, and single tiles, which stay in cache, on a CPU.

    A CPU still gets several in a launch, which spares the host's work on each, but only as many as take a
    moment, so that it can stop soon.
    """
    if jax.default_backend() == "cpu":
        pixels, at_once = min(_CPU_PIXELS, _CPU_WORK // max(parameters, 1)), False
    else:
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
        pixels, at_once = _ACCELERATOR_PIXELS * (2 if memory >= _LARGE_MEMORY else 1), True
    slots = min(max(pixels // tile_size**2, 1), _MOST_SLOTS)
    return Launch(slots, at_once or slots == 1)


def compiles_side_by_side() -> bool:
    """Returns whether to compile several programs at once.

    A CPU has no cores to spare for that, and several hosts must tune their kernels in one order.
    """
    return jax.default_backend() != "cpu" and jax.process_count() == 1


def require_divisible(key: str, batch_size: int, devices: int, parts: int = 1) -> None:
    unit = devices * parts
    below = batch_size // unit * unit
    nearest = " or ".join(str(size) for size in (below, below + unit) if size)
    sharers = f"{devices} devices" if parts == 1 else f"{parts} micro-batches on {devices} device(s)"
    require(below == batch_size, f"{key} is {batch_size}, which {sharers} cannot share. Use {nearest}.")


@contextlib.contextmanager
def explaining_failures(to_save_memory: str) -> Iterator[None]:
    """Turns the runtime's failures that are no bugs into a line for the user."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # Fetching a failed result gives the second.
        cause = first_line(error)
        if "RESOURCE_EXHAUSTED" in cause or "Out of memory" in cause:
            cause = cause.rpartition("RESOURCE_EXHAUSTED: ")[2]
            raise UserError(f"A device has too little memory ({cause}). {to_save_memory}") from error
        if "DNN library initialization failed" in str(error):
            raise UserError(
                "cuDNN did not load, and XLA's log above says why. If two versions clash, install "
                "cdjax[cuda13] or cdjax[cuda12] in an environment of its own, and unset LD_LIBRARY_PATH."
            ) from error
        if jax.process_count() > 1:
            time.sleep(2)  # If another host has died, `hosts` says so meanwhile.
        raise


def on_each(function: Callable, devices: Iterable[Any], donated: tuple[int, ...] = ()) -> Any:
    """Builds the program that runs the function on each device, with one index of the arrays' first axis.

    `pmap` builds the same, but is in maintenance mode, and across hosts rewraps every array at every call.
    """

    def on_one(*arguments: Any) -> Any:
        result = function(*jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, [0]), arguments))
        return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, [0]), result)

    each = jax.NamedSharding(jax.sharding.Mesh(list(devices), (AXIS,)), jax.P(AXIS))
    mapped = jax.shard_map(on_one, mesh=each.mesh, in_specs=each.spec, out_specs=each.spec, check_vma=False)
    return jax.jit(mapped, in_shardings=each, out_shardings=each, donate_argnums=donated)


def launch(function: Callable[..., T]) -> Callable[..., T]:
    """Runs a per-device function on all devices. Its arguments come from `replicate` or `split`."""
    if jax.process_count() == 1:
        return launch_here(function)
    launched = on_each(function, _all_devices().devices)
    return lambda *arguments: launched(*_globally(arguments))


def launch_here(function: Callable[..., T]) -> Callable[..., T]:
    """Runs a per-device function on this host's devices, whatever the other hosts do."""
    launched = on_each(function, jax.local_devices())
    programs: dict[Any, Callable] = {}  # `jit` would keep these too, but fails on an option that XLA refuses.

    def call(*arguments: Any) -> Any:
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        if shapes not in programs:
            programs[shapes] = compile_for(jax.default_backend(), launched.lower(*arguments))
        return programs[shapes](*arguments)

    return call


def compile_step(step: Callable[..., T], state: Any, batch: Any) -> Callable[..., T]:
    """Compiles a step for all devices, now and never again. Unlike `launch`, it donates the state."""
    lowered = on_each(step, _all_devices().devices, donated=(0,)).lower(*_globally((state, batch)))
    program, returned = compile_for(jax.default_backend(), lowered), None
    if jax.process_count() == 1:
        return program

    def call(state: Any, batch: Any) -> Any:
        nonlocal returned
        # The last step's state is global already, and checking each of its arrays would hold up the launch.
        returned, logs = program(state if state is returned else _globally(state), _globally(batch))
        return returned, logs

    return call


def ask_all(wish: bool) -> Callable[[], bool]:
    """Starts to ask whether `wish` is true on any host. The returned function waits for the answer."""
    answer = _any_device()(split(np.full(jax.local_device_count(), wish, np.int32)))
    return lambda: bool(fetch(answer).any())


@functools.cache
def _any_device() -> Callable:
    return launch(lambda wish: jax.lax.pmax(wish, AXIS))


@functools.cache
def _all_devices() -> jax.sharding.Mesh:
    in_order = sorted(jax.devices(), key=lambda device: device.process_index)
    return jax.sharding.Mesh(in_order, (AXIS,))


def _globally(tree: T) -> T:
    """Wraps this host's arrays as parts of global ones. A program's results are global already."""
    return multihost_utils.host_local_array_to_global_array(tree, _all_devices(), jax.P(AXIS))


def lower_step(step: Callable, state: Any, batch: Any, chips: Sequence[Any]) -> jax.stages.Lowered:
    """Lowers the program of `compile_step` from one device's shapes, for devices that may be absent."""
    inputs = state, batch
    shapes = jax.tree.map(lambda like: jax.ShapeDtypeStruct((len(chips), *like.shape), like.dtype), inputs)
    return on_each(step, chips, donated=(0,)).lower(*shapes)


def replicate(tree: T) -> T:
    """Puts a copy on each device. It shares no memory with `tree`, and so may be donated."""
    count = jax.local_device_count()
    return put(jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), tree))


def split(batch: T) -> T:
    """Starts to move an equal share of the batch to each device, and returns at once."""
    count = jax.local_device_count()
    return put(jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]), batch))


def one_ahead(work: Iterable[T]) -> Iterator[T]:
    """Starts each item before it hands over the previous one, so that the devices need not wait."""
    for current, _ in itertools.pairwise(itertools.chain(work, [None])):
        yield current  # type: ignore[misc]


def fetch(replicated: T) -> T:
    """Returns the first device's copy, as NumPy arrays that own their memory."""
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0))[0, ...].copy(), replicated)


def gather(shares: jax.Array) -> np.ndarray:
    """Joins the shares of this host's devices into one array, as the inverse of `split`."""
    own = shares if shares.is_fully_addressable else [shard.data for shard in shares.addressable_shards]
    return np.asarray(own).reshape(-1, *shares.shape[2:])


def shares_of(result: jax.Array) -> list[np.ndarray]:
    """Returns what each of this host's devices gave."""
    return [np.asarray(shard.data)[0] for shard in result.addressable_shards]


def put(tree: T) -> T:
    """Starts to move each index of the arrays' first axis to a device of this host."""
    mesh = jax.sharding.Mesh(jax.local_devices(), (AXIS,))
    return jax.device_put(tree, jax.NamedSharding(mesh, jax.P(AXIS)))


def compile_for(platform: str, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compiles for that platform. An option that XLA refuses is dropped, since it only saves resources."""
    options = _OPTIONS.get(platform, {})
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            named = re.findall(r"\w+", str(error))
            known = {name: value for name, value in options.items() if name not in named}
            if known == options:
                raise
            options = known
