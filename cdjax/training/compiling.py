"""Tells what a network, a step or a run would cost, on devices that need not be present."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from cdjax.data import Dataset
from cdjax.imagery import RGB
from cdjax.models.network import Network, variable_shapes
from cdjax.models.ops.lowering import lowering, target_of
from cdjax.runtime import UserError, devices, progress
from cdjax.runtime.costs import Costs
from cdjax.runtime.files import cache_folder
from cdjax.training.plan import make_plan
from cdjax.training.planning import open_inputs, planned
from cdjax.training.settings import TO_SAVE_MEMORY, Settings

_ANY_LENGTH = 10_000
"""The number of steps is only a constant of the schedule, so it does not change the costs."""


def batch_shapes(settings: Settings, device_count: int) -> dict[str, Any]:
    """Returns the shapes of one device's share of a batch of 8-bit RGB pairs."""

    def maps(pairs: int, dtype: type, *bands: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((pairs // device_count, *[settings.data.crop_size] * 2, *bands), dtype)

    def dates(pairs: int) -> dict[str, jax.ShapeDtypeStruct]:
        return dict.fromkeys(("before", "after"), maps(pairs, np.uint8, len(RGB)))

    labeled, unlabeled = settings.train.batch_size, settings.unlabeled_batch_size
    batch: dict[str, Any] = {"labeled": dates(labeled) | {"label": maps(labeled, np.uint8)}}
    if views := settings.method.views:
        batch["unlabeled"] = {view: dates(unlabeled) for view in views} | {"valid": maps(unlabeled, bool)}
        batch["unlabeled"] |= dict.fromkeys(settings.method.hints, maps(unlabeled, np.uint8))
        batch["unlabeled"] |= {"redrawn": dict(batch["unlabeled"])} if settings.method.redraws else {}
    return batch


def operations(function: Callable, *shapes: Any) -> float:
    """Returns XLA's count of a function's operations, with plain convolutions. A multiply-add is two."""
    with lowering("accelerator"):
        return jax.jit(function).lower(*shapes).cost_analysis()["flops"]  # type: ignore[index]


@functools.cache
def pair_operations(network: Network) -> float:
    """Returns the operations that predicting one RGB pair of 256 px takes."""
    images = jax.ShapeDtypeStruct((1, 256, 256, 3), np.float32)
    variables = variable_shapes(network, 3)
    return operations(lambda *inputs: network.apply(*inputs).logits, variables, images, images)  # type: ignore[union-attr]


def run_costs() -> Callable[[Settings], tuple[int, float]]:
    """Returns a function that gives a run's steps, or 0 if it lacks an input, and the operations of one."""
    datasets, counts = dict[tuple, Dataset](), dict[str, float]()

    def costs(settings: Settings) -> tuple[int, float]:
        steps, source = settings.train.steps or 0, (settings.data, bool(settings.method.views))
        if settings.open_keys or not steps:
            with contextlib.suppress(UserError):
                datasets[source] = datasets.get(source) or open_inputs(settings, None, cache_folder())
                settings = planned(settings, datasets[source])[0]
                steps = make_plan(settings, datasets[source]).learner.steps
        learner, batch = settings.learner(RGB, _ANY_LENGTH, "cpu"), batch_shapes(settings, 1)
        if (key := repr((learner, batch))) not in counts:
            counts[key] = operations(learner.step, learner.state_shapes(), batch)
        return steps, counts[key] * settings.train.micro_batches  # XLA counts a loop's body once.

    return costs


def step_costs(settings: Settings, chips: Sequence[Any]) -> Costs:
    settings.require_fit(len(chips))
    platform = chips[0].platform
    learner = settings.learner(RGB, settings.train.steps or _ANY_LENGTH, platform)
    with (
        progress.waiting(f"Compiling the train step for {len(chips)} x {chips[0].device_kind}"),
        devices.explaining_failures(f"The step does not fit. {TO_SAVE_MEMORY}"),
        lowering(target_of(chips[0])),
    ):
        shapes = learner.state_shapes(), batch_shapes(settings, len(chips))
        lowered = devices.lower_step(learner.step, *shapes, chips)
        return Costs.of(devices.compile_for(platform, lowered), platform == "gpu")
