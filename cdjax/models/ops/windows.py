"""Makes sliding windows as shifted views of an image, with one view for each tap of a kernel."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Padding = tuple[tuple[int, int], tuple[int, int]]
"""The margins are (top, bottom) and (left, right)."""


def pad(images: Float[Array, "n h w c"], padding: Padding, fill: float = 0) -> Float[Array, "n H W c"]:
    return jnp.pad(images, ((0, 0), *padding, (0, 0)), constant_values=fill)


def patches(padded: Float[Array, "n H W c"], size: int, stride: int, dilation: int) -> Array:
    """Concatenates all of `taps` as channels. One axis after the other takes 2k slices rather than k^2."""
    for axis in (2, 1):
        reach, length = dilation * (size - 1), padded.shape[axis]
        starts = range(0, reach + 1, dilation)
        views = [lax.slice_in_dim(padded, start, length - reach + start, stride, axis) for start in starts]
        padded = jnp.concatenate(views, axis=-1)
    return padded


def taps(padded: Float[Array, "n H W c"], size: int, stride: int, dilation: int) -> list[Array]:
    """Returns what each tap of a `size` x `size` kernel sees at every output position, row by row."""
    batch, height, width, channels = padded.shape
    reach, strides = dilation * (size - 1), (1, stride, stride, 1)
    offsets, rows, columns = range(0, reach + 1, dilation), height - reach, width - reach
    return [
        lax.slice(padded, (0, top, left, 0), (batch, top + rows, left + columns, channels), strides)
        for top in offsets
        for left in offsets
    ]
