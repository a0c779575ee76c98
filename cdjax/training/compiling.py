"""Compiles the train step for devices that need not be present, to tell what it would cost."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from cdjax.imagery.bands import RGB
from cdjax.models.ops.lowering import lowering, target_of
from cdjax.runtime import devices, progress
from cdjax.runtime.costs import Costs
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
    return batch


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
