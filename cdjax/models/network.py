"""What every network takes and gives.

Images are `[*passes, batch, height, width, bands]`. Each index of the optional leading axes is a forward
pass of its own, with its own BatchNorm statistics, but all passes go through each convolution together.
"""

import dataclasses
import itertools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import flax.linen as nn
import flax.struct
import jax
import jax.numpy as jnp
from jax.lax import index_in_dim, slice_in_dim
from jaxtyping import Array, Float

Images = Float[Array, "*passes batch height width channels"]
Variables = dict[str, Any]
"""Flax's collections `params` and `batch_stats`."""
Perturb = Callable[[Images], Images]
"""A network applies it to each map that its decoder gets from the two dates. It may lengthen the batch."""


def unperturbed(features: Images) -> Images:
    return features


@flax.struct.dataclass
class Output:
    logits: Float[Array, "*passes batch height width 2"]
    """Unchanged and changed, at the size of the input."""
    features: Float[Array, "*passes batch h w channels"]
    """The change features, for methods that align or perturb them."""
    auxiliary: tuple[Array, ...] = ()
    """Further outputs, which only the network's own loss reads."""

    @property
    def probability(self) -> Float[Array, "*passes batch height width"]:
        """P(change), the softmax's second class."""
        return nn.sigmoid(self.logits[..., 1] - self.logits[..., 0])

    def split(self, *counts: int) -> list["Output"]:
        """Parts of the batch, of those lengths."""
        edges = itertools.pairwise(itertools.accumulate(counts, initial=0))
        return [jax.tree.map(operator.itemgetter(slice(*edge)), self) for edge in edges]


class Network(nn.Module):
    """Maps two dates to an `Output`. Its fields are its config keys; its pretrained part is `backbone`."""

    loss: ClassVar[str] = "cross_entropy"
    """The network's supervised loss, as a key of `cdjax.losses.LOSSES`."""

    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        raise NotImplementedError

    @property
    def backbone_name(self) -> str:
        """Which pretrained weights fit, as a key of `cdjax.weights.pretrained.SOURCES`."""
        raise NotImplementedError

    @property
    def frozen_layers(self) -> tuple[str, ...]:
        """The children of `backbone` that training leaves as they are."""
        return ()

    @nn.nowrap
    def thawed(self) -> "Network":
        """The same network with no frozen layer."""
        return self

    @classmethod
    def option_fields(cls) -> list[dataclasses.Field]:
        return [field for field in dataclasses.fields(cls) if field.name not in ("parent", "name")]

    @nn.nowrap
    def options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in self.option_fields()}


def initialize(network: Network, seed: int, bands: int) -> Variables:
    """Random variables. The images give only shapes, so nothing is computed on them."""
    images = jax.ShapeDtypeStruct((1, 64, 64, bands), jnp.float32)
    return dict(network.lazy_init(jax.random.key(seed), images, images))


def variable_shapes(network: Network, bands: int) -> Variables:
    return jax.eval_shape(lambda: initialize(network, 0, bands))


def siamese(
    backbone: Callable[[Images], list[Images]], before: Images, after: Images
) -> list[tuple[Images, Images]]:
    """Both dates' features at each level of a shared backbone. Each date is a pass of its own."""
    # Plain concatenations and slices: the ONNX converter translates neither stacking nor indexing.
    levels = backbone(jnp.concatenate([jnp.expand_dims(date, -5) for date in (before, after)], -5))
    return [(index_in_dim(level, 0, -5, False), index_in_dim(level, 1, -5, False)) for level in levels]


def joint(
    backbone: Callable[[Images], list[Images]], before: Images, after: Images
) -> list[tuple[Images, Images]]:
    """Like `siamese`, but the dates form one batch, and so share their BatchNorm statistics."""
    count, levels = before.shape[-4], backbone(jnp.concatenate([before, after], -4))
    return [
        (slice_in_dim(each, 0, count, axis=-4), slice_in_dim(each, count, None, axis=-4)) for each in levels
    ]


def absolute_difference(before: Images, after: Images) -> Images:
    """|before - after|, with PyTorch's zero gradient where they are equal. `jnp.abs` has slope 1 there."""
    difference = before - after
    return difference * jnp.sign(difference)
