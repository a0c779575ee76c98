"""Computes a 3x3 convolution by Winograd's F(4x4, 3x3), with 36 products for 4x4 outputs instead of 144.

    tile = A^T [(G kernel G^T) * (B^T patch B)] A

from Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks". Each two-sided transform is one
matrix product here, with the Kronecker square of its matrix. A dilation d is d^2 interleaved grids, each
with tiles of its own.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cdjax.models.ops.lowering import materialize

_TILE, _PATCH = 4, 6
_SPARE = 1
"""One empty tile is added, or the 36 planes would lie a power of two apart and collide in the cache."""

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
    # The kernel is transformed out here, where prediction can do that once for all tiles.
    return _conv(images, kernel, _transform_kernel(_G, jax.lax.stop_gradient(kernel)), dilation)


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _conv(images: Array, kernel: Array, spectrum: Array, dilation: int) -> Array:
    products = jnp.einsum("ktc,kcd->ktd", _transform_patches(images, dilation), spectrum)
    return _assemble(products, images.shape, dilation)


def _forward(images: Array, kernel: Array, spectrum: Array, dilation: int) -> tuple[Array, tuple]:
    # Plain autodiff would keep the transformed patches, which are 2.25 times as large as the images.
    return _conv(images, kernel, spectrum, dilation), (images, kernel)


def _backward(dilation: int, saved: tuple[Array, Array], gradient: Array) -> tuple[Array, Array, None]:
    # <gradient, conv(images, kernel)> = <conv(gradient, mirrored kernel), images>, so one transform of
    # the gradient's patches serves both derivatives.
    images, kernel = saved
    patches = _transform_patches(gradient, dilation)

    def transposed_conv(kernel: Array) -> Array:
        products = jnp.einsum("ktd,kcd->ktc", patches, _transform_kernel(_G[:, ::-1], kernel))
        return _assemble(products, images.shape, dilation)

    image_gradient, to_kernel = jax.vjp(transposed_conv, kernel)
    (kernel_gradient,) = to_kernel(images)
    return *materialize((image_gradient, kernel_gradient)), None


_conv.defvjp(_forward, _backward)


def _transform(matrix: np.ndarray, cells: Array) -> Array:
    """Returns `matrix @ square @ matrix.T`, for squares that are flattened into the first axis."""
    product = jnp.asarray(np.kron(matrix, matrix), cells.dtype) @ cells.reshape(len(cells), -1)
    return product.reshape(-1, *cells.shape[1:])


def _tile_count(length: int, dilation: int) -> int:
    return -(-length // (_TILE * dilation))


def _transform_patches(images: Float[Array, "n h w c"], dilation: int) -> Float[Array, "36 tiles c"]:
    batch, height, width, channels = images.shape

    def positions(length: int) -> np.ndarray:
        """Returns the pixels' indices along one axis, as `[place in the patch, tile and grid]`."""
        place, tile, grid = np.ogrid[-1 : _PATCH - 1, : _tile_count(length, dilation), :dilation]
        return ((tile * _TILE + place) * dilation + grid).reshape(_PATCH, -1)

    # One gather of whole pixels. Masking the border is three times as fast as gathering from a padded image.
    rows, columns = positions(height)[:, None, None, :, None], positions(width)[:, None, None, :]
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    pixels = np.where(inside, (np.arange(batch)[:, None, None] * height + rows) * width + columns, 0)
    inside = np.broadcast_to(inside, pixels.shape)
    pixels, inside = (np.pad(each.reshape(_PATCH**2, -1), ((0, 0), (0, _SPARE))) for each in (pixels, inside))
    table = materialize(images.reshape(-1, channels))
    patches = table.at[pixels.ravel()].get(mode="promise_in_bounds", wrap_negative_indices=False)
    patches *= inside.reshape(-1, 1).astype(images.dtype)
    return _transform(_B_T, patches.reshape(_PATCH**2, -1, channels))


def _transform_kernel(matrix: np.ndarray, kernel: Array) -> Float[Array, "36 c d"]:
    return _transform(matrix, kernel.reshape(9, *kernel.shape[2:]))


def _assemble(products: Float[Array, "36 tiles d"], shape: tuple[int, ...], dilation: int) -> Array:
    batch, height, width, _ = shape
    tiles = _transform(_A_T, products)[:, :-_SPARE]
    rows, columns = _tile_count(height, dilation), _tile_count(width, dilation)
    tiles = tiles.reshape(_TILE, _TILE, batch, rows, dilation, columns, dilation, -1)
    images = jnp.einsum("ijnyaxbc->nyiaxjbc", tiles)
    images = images.reshape(batch, rows * _TILE * dilation, columns * _TILE * dilation, -1)
    return materialize(images[:, :height, :width])
