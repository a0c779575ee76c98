"""Implements Daudt et al., "Fully Convolutional Siamese Networks for Change Detection" (2018)."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp

from cdjax.models.layers import BatchNorm, Conv, TransposedConv, absolute_difference, precise
from cdjax.models.network import Images, Network, Output, Perturb, siamese, unperturbed
from cdjax.models.ops.pooling import halve_by_maximum
from cdjax.runtime import require

_WIDTHS, _DEPTHS = (16, 32, 64, 128), (2, 2, 3, 3)

Dates = tuple[Images, ...]
Encode = Callable[[Images], list[Images]]
Dropout = Callable[[Images, int], Images]
"""A dropout takes a map and the layer's unique number, which seeds its draws."""


class Encoder(nn.Module):
    """Returns each stage's output, and then the last one pooled."""

    @nn.compact
    def __call__(self, images: Images, train: bool, dropout: Dropout) -> list[Images]:
        stages = []
        for stage, (width, depth) in enumerate(zip(_WIDTHS, _DEPTHS, strict=True), 1):
            for layer in range(10 * stage + 1, 10 * stage + depth + 1):
                images = Conv(width, 3, use_bias=True, name=f"conv{layer}")(images)
                images = dropout(nn.relu(BatchNorm(name=f"norm{layer}")(images, train)), layer)
            stages.append(images)
            images = halve_by_maximum(images)
        return [*stages, images]


class Decoder(nn.Module):
    @nn.compact
    def __call__(self, levels: list[Images], dates: Dates, train: bool, dropout: Dropout) -> Output:
        *skips, images = levels
        for stage, skip in reversed(list(enumerate(skips, 1))):
            images = TransposedConv(images.shape[-1], stride=2, name=f"up{stage}")(images)
            images = jnp.concatenate([_repeat_edges(images, skip.shape[-3:-1]), skip], axis=-1)
            for layer in range(10 * stage + _DEPTHS[stage - 1], max(10 * stage, 11), -1):
                width = _WIDTHS[stage - 2 if layer % 10 == 1 else stage - 1]
                images = TransposedConv(width, name=f"conv{layer}")(images)
                images = dropout(nn.relu(BatchNorm(name=f"norm{layer}")(images, train)), 100 + layer)
        return Output(precise(TransposedConv(2, name="conv11")(images)), images, dates=dates)


def _repeat_edges(images: Images, size: tuple[int, ...]) -> Images:
    """Restores the last row and column, which pooling drops where they are odd."""
    for axis, length in zip((-3, -2), size, strict=True):
        if images.shape[axis] < length:
            images = jnp.concatenate([images, jax.lax.index_in_dim(images, -1, axis)], axis)
    return images


class FullyConvolutional(Network):
    """This is a U-Net, whose three kinds differ in where the dates meet."""

    dropout: float = 0.2
    """The chance that a channel is dropped in training."""

    def __post_init__(self) -> None:
        require(0 <= self.dropout < 1, f"The network's dropout is {self.dropout}. Give 0 to under 1.")
        super().__post_init__()

    @nn.nowrap
    def levels(self, encode: Encode, before: Images, after: Images) -> tuple[list[Images], Dates]:
        """Returns the maps that the decoder gets, and the deepest maps of the dates."""
        raise NotImplementedError

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        dropout = functools.partial(self.dropped, self.dropout, by_channel=True)
        encoder = Encoder(name="backbone")
        levels, dates = self.levels(lambda images: encoder(images, train, dropout), before, after)
        return Decoder(name="decoder")([perturb(level) for level in levels], dates, train, dropout)


class FCEarlyFusion(FullyConvolutional):
    @nn.nowrap
    def levels(self, encode: Encode, before: Images, after: Images) -> tuple[list[Images], Dates]:
        levels = encode(jnp.concatenate([before, after], axis=-1))
        return levels, (levels[-1],)


class FCSiamConc(FullyConvolutional):
    @nn.nowrap
    def levels(self, encode: Encode, before: Images, after: Images) -> tuple[list[Images], Dates]:
        *skips, deepest = siamese(encode, before, after)
        return [*(jnp.concatenate(dates, axis=-1) for dates in skips), deepest[1]], deepest


class FCSiamDiff(FullyConvolutional):
    @nn.nowrap
    def levels(self, encode: Encode, before: Images, after: Images) -> tuple[list[Images], Dates]:
        *skips, deepest = siamese(encode, before, after)
        return [*(absolute_difference(*dates) for dates in skips), deepest[1]], deepest
