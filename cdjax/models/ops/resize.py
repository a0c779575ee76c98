"""Resizes with PyTorch's conventions, as a matrix product along each axis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cdjax.models.ops.lowering import materialize

_FEW_CHANNELS = 4
"""Up to this many channels are resized as planes, since a matrix for each row would dwarf the images."""
_matmul = functools.partial(jnp.matmul, precision="highest")
"""By default accelerators round float32 products to 8 or 11 bits, which would show in the logits."""


def bilinear(
    images: Float[Array, "*batch h w c"], size: tuple[int, ...], align_corners: bool = False
) -> Float[Array, "*batch H W c"]:
    """Matches PyTorch's `interpolate(mode="bilinear")`, which has no anti-aliasing."""
    rows, columns = map(_interpolation, images.shape[-3:-1], size, [align_corners] * 2)
    return _along_axes(images, rows, columns)


def bicubic(
    images: Float[Array, "*batch h w c"], size: tuple[int, ...], overshoot: float = 0
) -> Float[Array, "*batch H W c"]:
    """Matches `interpolate(mode="bicubic")` with a `scale_factor` of (new + overshoot) / old."""
    return _along_axes(images, *map(_cubic_interpolation, images.shape[-3:-1], size, [overshoot] * 2))


def nearest(images: Float[Array, "*batch h w c"], size: tuple[int, ...]) -> Float[Array, "*batch H W c"]:
    """Takes each cell's top-left pixel, as `interpolate(mode="nearest")` does."""
    rows, columns = (np.arange(new) * old // new for old, new in zip(images.shape[-3:-1], size, strict=True))
    return images[..., rows, :, :][..., columns, :]


def adaptive_average(images: Float[Array, "*batch h w c"], cells: int) -> Float[Array, "*batch n n c"]:
    """Returns the means of `cells` x `cells` boxes, which overlap where they do not divide the image."""
    rows, columns = (_averaging(length, cells) for length in images.shape[-3:-1])
    return _along_axes(images, rows, columns)


def conv_of_bilinear(
    cells: Float[Array, "*batch h w c"], kernel: Float[Array, "3 3 c d"], size: tuple[int, ...]
) -> Float[Array, "*batch H W d"]:
    """Returns `conv(bilinear(cells, size), kernel)`, without making the enlarged map.

    Both are linear, so each tap's weights are applied to the few cells first. The products are spread by
    interpolation matrices that are shifted as that tap is, with zeros where it sees padding.
    """

    def shifted(old: int, new: int) -> Array:
        padded = np.pad(_interpolation(old, new), ((1, 1), (0, 0)))
        return jnp.asarray(np.stack([padded[tap : tap + new] for tap in range(3)]), cells.dtype)

    rows, columns = map(shifted, cells.shape[-3:-1], size)
    products = jnp.einsum("...hwc,ijcd->...ihjwd", cells, kernel.astype(cells.dtype))
    products = jnp.einsum("jXw,...ihjwd->...ihXd", columns, products)
    return jnp.einsum("iYh,...ihXd->...YXd", rows, products)


def _interpolation(old: int, new: int, align_corners: bool = False) -> Float[np.ndarray, "new old"]:
    centres = np.linspace(0, old - 1, new) if align_corners else (np.arange(new) + 0.5) * old / new - 0.5
    return np.maximum(1 - np.abs(np.clip(centres, 0, old - 1)[:, None] - np.arange(old)), 0)


def _cubic_interpolation(old: int, new: int, overshoot: float) -> Float[np.ndarray, "new old"]:
    """Returns the matrix of Keys's kernel with a = -0.75. Edge pixels stand in for those beyond them."""
    pixels = np.arange(-2, old + 2)
    gap = np.abs(((np.arange(new) + 0.5) * old / (new + overshoot) - 0.5)[:, None] - pixels)
    near, far = (1.25 * gap - 2.25) * gap**2 + 1, -0.75 * (gap - 1) * (gap - 2) ** 2
    return np.select([gap <= 1, gap < 2], [near, far]) @ np.eye(old)[np.clip(pixels, 0, old - 1)]


def _averaging(length: int, cells: int) -> Float[np.ndarray, "cells length"]:
    cell, pixel = np.ogrid[:cells, :length]
    inside = (pixel >= cell * length // cells) & (pixel < -(-(cell + 1) * length // cells))
    return inside / inside.sum(1, keepdims=True)


def _along_axes(images: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    rows, columns = rows.astype(images.dtype), columns.astype(images.dtype)
    if images.shape[-1] <= _FEW_CHANNELS:
        planes = _matmul(jnp.moveaxis(materialize(images), -1, 0), columns.T)
        return materialize(jnp.moveaxis(_along(planes, rows, -2), 0, -1))
    # The columns' products are the small, slow ones, so they get the images with fewer rows.
    if len(rows) < images.shape[-3]:
        return _along(_along(images, rows, -3), columns, -2)
    return _along(_along(images, columns, -2), rows, -3)


# Jitted, or else initialising a network would compile a program to broadcast each matrix.
@functools.partial(jax.jit, static_argnums=2, inline=True)
def _along(images: Array, matrix: Array, axis: int) -> Array:
    # As a batch of products the images need no transposing, which would cost more than the products.
    batch = images.shape[:axis]
    matrices = jnp.broadcast_to(matrix, (*batch, *matrix.shape))
    product = _matmul(matrices, images.reshape(*batch, images.shape[axis], -1))
    return product.reshape(*batch, len(matrix), *images.shape[axis + 1 :])
