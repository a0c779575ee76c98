"""Reads images between their pixels."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cdjax.models.ops.lowering import materialize, precise


def sample(
    images: Float[Array, "*batch h w c"],
    offsets: Float[Array, "*batch h w taps groups 2"],
    scale: Float[Array, "*batch h w taps groups"] | None = None,
) -> Float[Array, "*batch h w taps groups c_per_group"]:
    """Returns bilinear values at each pixel's own place + its offsets (down, right), with zeros outside.

    Each group of neighbouring channels has offsets of its own. `scale` multiplies the values.
    """
    height, width, taps, groups, _ = offsets.shape[-5:]
    moves = precise(offsets.reshape(-1, height, width, taps * groups, 2))
    down, right = materialize(tuple(jnp.moveaxis(moves, -1, 0)))
    # The scale multiplies the weights, which are far fewer than the values.
    factor = 1 if scale is None else materialize(scale.reshape(down.shape))
    rows, columns = down + np.arange(height)[:, None, None], right + np.arange(width)[:, None]
    image, group = jnp.arange(len(rows))[:, None, None, None], np.tile(np.arange(groups), taps)
    table = materialize(jnp.asarray(images).reshape(-1, images.shape[-1] // groups))

    def corners(places: Array, length: int) -> list[tuple[Array, Array]]:
        """Returns the pixels on either side along one axis, and their weights."""
        first = jnp.floor(places)
        sides = ((first, 1 - (places - first)), (first + 1, places - first))
        return [
            (jnp.clip(at, 0, length - 1).astype(int), jnp.where((at >= 0) & (at < length), weight, 0))
            for at, weight in sides
        ]

    def weighted(row: tuple[Array, Array], column: tuple[Array, Array]) -> Array:
        index = ((image * height + row[0]) * width + column[0]) * groups + group
        index, weight = materialize((index, (row[1] * column[1] * factor).astype(table.dtype)))
        values = table.at[index.ravel()].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return values * weight.reshape(-1, 1)

    parts = itertools.starmap(weighted, itertools.product(corners(rows, height), corners(columns, width)))
    return functools.reduce(jnp.add, parts).reshape(*offsets.shape[:-1], -1)


def warp(
    images: Float[Array, "*batch h w c"], flow: Float[Array, "*batch h w 2"]
) -> Float[Array, "*batch h w c"]:
    return sample(images, flow.reshape(*flow.shape[:-1], 1, 1, 2)).reshape(images.shape)


def deformable_conv(
    images: Float[Array, "*batch h w c"],
    kernel: Float[Array, "3 3 c d"],
    offsets: Float[Array, "*batch h w groups 9 2"],
    mask: Float[Array, "*batch h w groups 9"],
) -> Float[Array, "*batch h w d"]:
    """Applies a 3x3 convolution whose taps are moved and scaled (Zhu et al., "Deformable ConvNets v2")."""
    grid = np.array(list(itertools.product((-1, 0, 1), repeat=2)), np.float32)
    patches = sample(images, (precise(offsets) + grid).swapaxes(-3, -2), mask.swapaxes(-2, -1))
    weights = kernel.reshape(-1, kernel.shape[-1]).astype(images.dtype)
    return (patches.reshape(-1, len(weights)) @ weights).reshape(*images.shape[:-1], -1)
