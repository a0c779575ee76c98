"""Passes the train step's choices to a network's layers, so that no network has to hand them on."""

import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax

from cdjax.models.network import Images
from cdjax.models.ops import batch_norm
from cdjax.models.ops.lowering import materialize, target

remat = jax.make_user_context(False)
"""Within `with remat(True)`, each `block` keeps only its input for the gradient."""
norm_devices = jax.make_user_context(None)
"""Within `with norm_devices(N)`, BatchNorm's statistics span groups of N devices instead of all."""
fixed_statistics = jax.make_user_context("none")
"""It says which BatchNorm layers use running statistics in training: "none", "backbone" or "all"."""


def has_fixed_statistics(layer: nn.Module) -> bool:
    in_backbone = any(name.endswith("backbone") for name in layer.path)
    return fixed_statistics.value == "all" or (fixed_statistics.value == "backbone" and in_backbone)


def block(call: Callable[..., Images]) -> Callable[..., Images]:
    """Marks a module's `__call__(images, *constants)` as a unit that `remat` computes again.

    Its output is stored, since a CPU would otherwise sum the whole chain of residuals anew in each block.
    """

    @functools.wraps(call)
    def wrapped(module: nn.Module, images: Images, *constants: Any) -> Images:
        if not remat.value:
            return materialize(call(module, images, *constants))
        return nn.remat(lambda module, images: call(module, images, *constants))(module, images)

    return wrapped


def without_activations(call: Callable[..., Images]) -> Callable[..., Images]:
    """Makes a CPU recompute a block's activations for the gradient, as accelerators do by themselves.

    It wraps a `__call__(images, train)` whose convolutions all lead into BatchNorm, which keeps its input.
    """
    policy = jax.checkpoint_policies.save_only_these_names(batch_norm.KEPT)

    @functools.wraps(call)
    def wrapped(module: nn.Module, images: Images, train: bool) -> Images:
        if not train or has_fixed_statistics(module) or remat.value or target() != "cpu":
            return call(module, images, train)
        return nn.remat(lambda module, images: call(module, images, train), policy=policy)(module, images)

    return wrapped
