"""Computes a 3x3 convolution by Winograd's F(4x4, 3x3), with 36 products for 4x4 outputs instead of 144.

    tile = A^T [(G kernel G^T) * (B^T patch B)] A

from Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks". The transforms are sums of slices,
one axis at a time, and take a few images at once, which stay in the cache. A dilation d is d^2 interleaved
grids, each with tiles of its own.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cdjax.models.ops.lowering import materialize

_TILE, _PATCH = 4, 6
_VALUES_AT_ONCE, _LEAST_LANES = 2**17, 32
"""A part of the batch has about this many values. LLVM makes no vectors of a last axis that is shorter."""

_B_T = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_G = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_A_T = np.array([[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]])


def winograd_conv(
    images: Float[Array, "n h w c"], kernel: Float[Array, "3 3 c d"], dilation: int
) -> Float[Array, "n h w d"]:
    """Convolves with stride 1, and pads with zeros to keep the size."""
    narrow, size = min(kernel.shape[2:]), images[0, ..., 0].size * max(kernel.shape[2:])
    # Each part reads the whole kernel, so a large kernel gets large parts.
    wanted = max(max(_VALUES_AT_ONCE, 4 * kernel.size) // size, 1 + (narrow < _LEAST_LANES))
    count = max(each for each in range(1, wanted + 1) if len(images) % each == 0)
    parts = images.reshape(-1, count, *images.shape[1:])
    # The kernel is transformed out here, where prediction can do that once for all tiles.
    result = _conv(parts, kernel, _transform_kernel(_G, jax.lax.stop_gradient(kernel)), dilation)
    return result.reshape(-1, *result.shape[2:])


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _conv(parts: Array, kernel: Array, spectrum: Array, dilation: int) -> Array:
    def of_part(images: Array) -> Array:
        return _assemble(_transform_patches(images, dilation) @ spectrum, images.shape, dilation)

    return jax.lax.map(of_part, materialize(parts))


def _forward(parts: Array, kernel: Array, spectrum: Array, dilation: int) -> tuple[Array, tuple]:
    # Plain autodiff would keep the transformed patches, which are 2.25 times as large as the images.
    return _conv(parts, kernel, spectrum, dilation), (parts, kernel)


def _backward(dilation: int, saved: tuple[Array, Array], gradients: Array) -> tuple:
    # <gradient, conv(images, kernel)> = <conv(gradient, mirrored kernel), images>, so one transform of
    # the gradient's patches serves both derivatives.
    parts, kernel = saved
    spectrum, to_kernel = jax.vjp(lambda kernel: _transform_kernel(_G[:, ::-1], kernel.mT), kernel)

    def add(total: Array, part: tuple[Array, Array]) -> tuple[Array, Array]:
        images, patches = part[0], _transform_patches(part[1], dilation)
        tiles = _transform(_A_T.T, _grids(images, dilation, 0), _TILE).reshape(*patches.shape[:2], -1)
        return total + patches.mT @ tiles, _assemble(patches @ spectrum, images.shape, dilation)

    total, of_images = jax.lax.scan(add, jnp.zeros_like(spectrum), materialize((parts, gradients)))
    return *materialize((of_images, *to_kernel(total))), None


_conv.defvjp(_forward, _backward)


def _transform_kernel(matrix: np.ndarray, kernel: Array) -> Float[Array, "36 c d"]:
    return jnp.tensordot(np.kron(matrix, matrix).astype(kernel.dtype), jax.lax.collapse(kernel, 0, 2), 1)


def _combine(matrix: np.ndarray, terms: list[Array], axis: int) -> Array:
    """Stacks a weighted sum of the terms for each row of the matrix."""
    sums = ([term * int(by) for by, term in zip(row, terms, strict=True) if by] for row in matrix)
    return materialize(jnp.stack([functools.reduce(jnp.add, each) for each in sums], axis))


def _grids(images: Array, dilation: int, margin: int) -> Float[Array, "H W lanes"]:
    """Pads to whole tiles and a margin. The images and a dilation's grids join the channels."""
    count, *size, channels = images.shape
    margins = [(margin * dilation, margin * dilation + -length % (_TILE * dilation)) for length in size]
    padded = jnp.pad(materialize(images), [(0, 0), *margins, (0, 0)])
    grids = padded.reshape(count, -1, dilation, padded.shape[2] // dilation, dilation, channels)
    return materialize(jnp.einsum("nyaxbc->yxabnc", grids).reshape(*grids.shape[1:4:2], -1))


def _transform(matrix: np.ndarray, grids: Array, side: int) -> Float[Array, "6 6 rows columns lanes"]:
    """Returns `matrix @ square @ matrix.T` for the square of that side at each tile."""
    for axis in (-3, -2):
        span = grids.shape[axis] - side + 1
        taps = [jax.lax.slice_in_dim(grids, at, at + span, _TILE, axis) for at in range(side)]
        grids = _combine(matrix, taps, axis + 3)
    return grids


def _transform_patches(images: Float[Array, "n h w c"], dilation: int) -> Float[Array, "36 tiles c"]:
    return _transform(_B_T, _grids(images, dilation, 1), _PATCH).reshape(_PATCH**2, -1, images.shape[-1])


def _assemble(products: Float[Array, "36 tiles d"], shape: tuple[int, ...], dilation: int) -> Array:
    count, height, width, channels = *shape[:3], products.shape[-1]
    rows, columns = (-(-length // (_TILE * dilation)) for length in (height, width))
    tiles = _combine(_A_T, list(products.reshape(_PATCH, _PATCH, rows, columns, -1)), 2)
    grids = _combine(_A_T, list(tiles), 3).reshape(rows * _TILE, -1, dilation, dilation, count, channels)
    images = jnp.einsum("yxabnc->nyaxbc", grids).reshape(count, rows * _TILE * dilation, -1, channels)
    return images[:, :height, :width]
