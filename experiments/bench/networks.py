"""Steps and prediction: cdjax, its plain path, and PyTorch."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import torch

from cdjax.imagery.bands import RGB
from cdjax.inference.tiles.hoisting import hoist
from cdjax.inference.tiles.predictor import Predictor
from cdjax.models.network import initialize
from cdjax.models.ops.lowering import lowering
from cdjax.runtime import devices
from cdjax.runtime.allocator import keep_freed_memory
from cdjax.runtime.costs import Costs
from experiments.bench import apart, torch_dpt, torch_fpa, torch_networks
from experiments.bench.turns import Contender, Line, race, seconds_of
from experiments.bench.workloads import Workload

_IN_TORCH = {
    "pspnet": torch_fpa.PSPNet,
    "lite_fpn": torch_networks.LiteFPN,
    "isnet": torch_networks.ISNet,
    "dpt": torch_dpt.DPT,
}


def torch_device() -> str:
    return "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"


def matmul_peak(size: int = 2048) -> float:
    """Operations a second of the faster library, at its best of several tries."""
    array, tensor = jnp.ones((size, size)), torch.ones(size, size, device=torch_device())
    products = [lambda: (array @ array).block_until_ready(), lambda: (tensor @ tensor)[0, 0].item()]
    return 2 * size**3 / min(map(seconds_of, products * 10))


def pytorch(workload: Workload, our_allocator: bool = False, tuned: bool = False) -> Contender:
    settings = workload.settings()
    network = _IN_TORCH[settings.record["model"]["name"]]()
    if not isinstance(network, torch_fpa.PSPNet):
        torch_networks.load_variables(network, initialize(settings.network, 0, len(RGB)))
    mixed = workload.precision != "float32"
    arguments = (network, workload.normalized(), workload.trains, torch_device(), tuned, mixed)
    return Contender(apart.runner(arguments, our_allocator))


def our_step(workload: Workload, target: str | None) -> Contender:
    """Compiled and called as the loop does it."""
    keep_freed_memory()
    learner, batch = workload.settings().learner(RGB, 1000, jax.default_backend()), _for_all_devices(workload)
    state = devices.replicate(learner.initial_state(initialize(learner.network, 0, len(RGB)), 0))
    with lowering(target):
        program = devices.compile_step(learner.step, state, devices.split(batch))

    def run() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(program(state, devices.split(batch)))

    return Contender(run, Costs.of(program, jax.default_backend() == "gpu"))


def our_prediction(workload: Workload, target: str | None) -> Contender:
    """Compiled and called as `Predictor` does it, but so that the program can be asked for its costs."""
    settings, view = workload.settings(), _for_all_devices(workload)["labeled"]
    predictor = Predictor(settings.network, RGB, 1, settings.data.crop_size, workload.precision)
    variables, dates = initialize(settings.network, 0, len(RGB)), [view["before"], view["after"]]
    with lowering(target):
        prepare, finish = hoist(
            predictor.probability, variables, *(date[: workload.batch_size] for date in dates)
        )
    ready = devices.launch(prepare)(devices.replicate(variables))
    lowered = devices.on_each(finish, jax.local_devices()).lower(ready, *devices.split(dates))
    program = devices.compile_for(jax.default_backend(), lowered)
    return Contender(
        lambda: devices.gather(program(ready, *devices.split(dates))),
        Costs.of(program, jax.default_backend() == "gpu"),
    )


def _for_all_devices(workload: Workload) -> dict:
    return jax.tree.map(lambda share: np.concatenate([share] * jax.device_count()), workload.pixels())


def compare(workload: Workload, repeats: int, peak: float, brief: bool) -> list[Line]:
    ours = our_step if workload.trains else our_prediction
    makers = {
        "PyTorch, eager": functools.partial(pytorch, workload),
        "PyTorch, eager, with our allocator settings": functools.partial(pytorch, workload, True),
        "cdjax": functools.partial(ours, workload, None),
    }
    if not brief:
        makers["PyTorch, also channels-last and compiled"] = functools.partial(pytorch, workload, True, True)
    if not brief and jax.default_backend() == "cpu":
        makers["cdjax with plain `lax.conv`"] = functools.partial(ours, workload, "accelerator")
    if jax.default_backend() != "cpu":
        mixed = dataclasses.replace(workload, precision="bfloat16")
        makers["cdjax, bfloat16"] = functools.partial(ours, mixed, None)
        if torch_device() == "cuda":
            makers["PyTorch, eager, mixed precision"] = functools.partial(pytorch, mixed)
    return race(str(workload), makers, repeats, peak)
