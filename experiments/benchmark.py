"""Times FPA's train step in cdjax and in eager PyTorch, in turns within one process.

python -m experiments.benchmark [--batch-size=2] [--size=256] [--repeats=5]
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch

import cdjax
from cdjax import devices
from cdjax.config.schema import to_settings
from cdjax.data.bands import RGB
from cdjax.huge_pages import restart_with_huge_pages
from cdjax.models.network import initialize
from cdjax.models.normalization import Normalization
from cdjax.training.step import Learner
from experiments import torch_fpa

IMAGENET = Normalization(RGB.mean, RGB.std)


def random_batch(batch_size: int, size: int) -> dict[str, Any]:
    random, shape = np.random.default_rng(0), (batch_size, size, size)

    def view() -> dict[str, np.ndarray]:
        return {date: random.integers(0, 256, (*shape, 3), np.uint8) for date in ("before", "after")}

    return {
        "labeled": {**view(), "label": random.integers(0, 2, shape, np.uint8)},
        "unlabeled": {"weak": view(), "strong": view(), "valid": np.ones(shape, bool)},
    }


def cdjax_step(batch: dict[str, Any]) -> Callable[[], object]:
    """The step of `fpa_whu`, compiled as the training loop compiles it."""
    settings = to_settings(cdjax.load_config("fpa_whu"))
    learner = Learner(settings.network, settings.method, settings.optimizer, IMAGENET, steps=1000)
    state = devices.replicate(jax.jit(learner.initial_state)(initialize(learner.network, 0, bands=3), 0))
    compiled = devices.compile_step(learner.step, state, devices.split(batch))

    def step() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(compiled(state, devices.split(batch)))

    return step


def pytorch_step(batch: dict[str, Any]) -> Callable[[], object]:
    device = "cuda" if jax.default_backend() == "gpu" else "cpu"
    normalized = jax.tree.map(lambda array: np.asarray(IMAGENET(array)) if array.ndim == 4 else array, batch)
    tensors = jax.tree.map(lambda tensor: tensor.to(device), torch_fpa.to_torch(normalized))
    network = torch_fpa.PSPNet().to(device)
    optimizer = torch_fpa.sgd(network, rate=0.01)
    return lambda: torch_fpa.train_step(network, optimizer, tensors).tolist()


def time_in_turns(steps: dict[str, Callable[[], object]], repeats: int) -> dict[str, list[float]]:
    """Seconds of each call, after one to warm up. Taking turns spreads the machine's noise over both."""
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(1 + repeats):
        for name, step in steps.items():
            started = time.perf_counter()
            step()
            seconds[name].append(time.perf_counter() - started)
    return {name: times[1:] for name, times in seconds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch-size", type=int, default=2)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=5)
    flags = parser.parse_args()

    restart_with_huge_pages("experiments.benchmark")  # As the command line does. PyTorch gains from it too.
    devices.enable_compile_cache()
    batch = random_batch(flags.batch_size, flags.size)
    seconds = time_in_turns({"cdjax": cdjax_step(batch), "PyTorch": pytorch_step(batch)}, flags.repeats)

    print(f"One FPA step, {flags.batch_size} + {flags.batch_size} pairs of {flags.size} px, float32")
    print(f"{devices.describe()}, jax {jax.__version__}, torch {torch.__version__}")
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    for name, times in seconds.items():
        print(f"{name:8} {medians[name]:7.2f} s  ({min(times):.2f} to {max(times):.2f})")
    print(f"cdjax is {medians['PyTorch'] / medians['cdjax']:.2f} times as fast")


if __name__ == "__main__":
    main()
