"""The train step compiled for devices that need not be here, and what the compiler says of it."""

import collections
import importlib.util
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from cdjax import progress
from cdjax.errors import UserError, require
from cdjax.imagery.bands import RGB
from cdjax.ops.lowering import lowering
from cdjax.runtime import devices
from cdjax.runtime.compiler import compile_for
from cdjax.training.settings import TO_SAVE_MEMORY, Settings

_COLLECTIVE = re.compile(
    r" = (.+?) (all-reduce|all-gather|reduce-scatter|all-to-all|collective-permute)(?:-done)?\((.*)"
)
_CHAIN = re.compile(r'chain_id="(\d+)"')
_ARRAY = re.compile(r"\b[a-z]+(\d*)\[([\d,]*)\]")
_ANY_LENGTH = 10_000
"""The number of steps is a constant of the schedule, and costs nothing."""


class Costs(NamedTuple):
    """Of one step on one device."""

    memory: int
    operations: float
    bytes_accessed: float
    collectives: dict[str, list[int]]
    """By kind, the bytes of each one's result."""

    @classmethod
    def of(cls, program: Any) -> "Costs":
        counts, sizes = program.cost_analysis(), program.memory_analysis()
        held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
        memory = held + sizes.temp_size_in_bytes + sizes.generated_code_size_in_bytes
        return cls(memory, counts["flops"], counts["bytes accessed"], collectives(program.as_text()))


def collectives(hlo: str) -> dict[str, list[int]]:
    found, chains = collections.defaultdict(list), set[str]()
    for result, kind, rest in _COLLECTIVE.findall(hlo):
        # One that overlaps with other work is repeated in each fusion of that work, under one number.
        chain = _CHAIN.findall(rest)
        if chains.intersection(chain):
            continue
        chains.update(chain)
        arrays = [(int(bits or 8), filter(None, shape.split(","))) for bits, shape in _ARRAY.findall(result)]
        found[kind].append(sum(bits * math.prod(map(int, shape)) for bits, shape in arrays) // 8)
    return dict(found)


def tpu_slice(topology: str) -> list[Any]:
    require(importlib.util.find_spec("libtpu"), "The TPU compiler is missing. Install the extra: cdjax[tpu].")
    try:
        return topologies.get_topology_desc(topology, "tpu").devices
    except (RuntimeError, ValueError):
        raise UserError(
            f"The TPU compiler knows no slice '{topology}'. Name one such as v5e:2x2, v6e:4x4 or v4:4x4x4."
        ) from None


def batch_shapes(settings: Settings, device_count: int) -> dict[str, Any]:
    """One device's share of a batch of 8-bit RGB pairs."""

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
        lowering("cpu" if platform == "cpu" else "accelerator"),
    ):
        shapes = learner.state_shapes(), batch_shapes(settings, len(chips))
        return Costs.of(compile_for(platform, devices.lower_step(learner.step, *shapes, chips)))
