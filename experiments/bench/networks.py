"""Steps and prediction: cdjax, its plain path, and PyTorch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import torch

from cdjax import devices
from cdjax.data.bands import RGB
from cdjax.inference.predictor import Predictor
from cdjax.models.network import initialize
from cdjax.ops.lowering import lowering
from cdjax.training.costs import Costs
from experiments.bench import in_torch, torch_fpa, torch_networks
from experiments.bench.turns import Contender, race, seconds_of
from experiments.bench.workloads import Workload

_IN_TORCH = {"pspnet": torch_fpa.PSPNet, "lite_fpn": torch_networks.LiteFPN, "isnet": torch_networks.ISNet}


def torch_device() -> str:
    return "cuda" if jax.default_backend() == "gpu" else "cpu"


def matmul_peak(size: int = 2048) -> float:
    """Operations a second of the faster library, at its best of several tries."""
    array, tensor = jnp.ones((size, size)), torch.ones(size, size, device=torch_device())
    products = [lambda: (array @ array).block_until_ready(), lambda: (tensor @ tensor)[0, 0].item()]
    return 2 * size**3 / min(map(seconds_of, products * 10))


def pytorch(workload: Workload, tuned: bool) -> Contender:
    settings = workload.settings()
    network = _IN_TORCH[settings.record["model"]["name"]]()
    if not isinstance(network, torch_fpa.PSPNet):
        torch_networks.load_variables(network, initialize(settings.network, 0, len(RGB)))
    return Contender(in_torch.runner(network, workload.normalized(), workload.trains, torch_device(), tuned))


def ours(workload: Workload, target: str | None) -> Contender:
    """Compiled and called as the loop and the predictor do it."""
    settings = workload.settings()
    learner = settings.learner(RGB, 1000, jax.default_backend())
    variables = initialize(learner.network, 0, len(RGB))
    batch = jax.tree.map(lambda share: np.concatenate([share] * jax.device_count()), workload.pixels())
    if workload.trains:
        step, state = learner.step, jax.jit(learner.initial_state)(variables, 0)
    else:
        predictor, state = Predictor(learner.network, RGB, 1, settings.data.crop_size), variables
        batch = [batch["labeled"][date] for date in ("before", "after")]

        def step(state, dates):  # noqa: ANN001, ANN202
            return state, predictor.probability(state, *dates)

    state = devices.replicate(state)
    with lowering(target):
        program = devices.compile_step(lambda *arguments: step(*arguments), state, devices.split(batch))

    def run() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(program(state, devices.split(batch)))

    return Contender(run, Costs.of(program))


def compare(workload: Workload, repeats: int, peak: float, brief: bool) -> None:
    makers = {
        "PyTorch, eager": functools.partial(pytorch, workload, False),
        "cdjax": functools.partial(ours, workload, None),
    }
    if not brief:
        makers["PyTorch, channels-last and compiled"] = functools.partial(pytorch, workload, True)
        makers["cdjax with plain `lax.conv`"] = functools.partial(ours, workload, "accelerator")
    race(str(workload), makers, repeats, peak)
