"""Moves values between pixels, channels and windows, without arithmetic."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Maps = Float[Array, "*batch h w c"]
Padding = tuple[tuple[int, int], tuple[int, int]]
"""The margins are (top, bottom) and (left, right)."""


def depth_to_space(images: Maps, factor: int = 2) -> Maps:
    """Enlarges by `factor`. Equal parts of the channels fill each pixel's cell, row by row."""
    *batch, height, width, channels = images.shape
    cells = images.reshape(-1, height, width, factor, channels // factor).swapaxes(2, 3)
    return cells.reshape(*batch, factor * height, factor * width, channels // factor**2)


def pixel_shuffle(images: Maps) -> Maps:
    """Doubles the size. Each four neighbouring channels fill a 2x2 cell, as in PyTorch."""
    return depth_to_space(images.reshape(*images.shape[:-1], -1, 4).swapaxes(-1, -2).reshape(images.shape))


def crop(images: Maps, size: tuple[int, ...]) -> Maps:
    """Returns the top-left part of that size."""
    return lax.slice_in_dim(lax.slice_in_dim(images, 0, size[0], axis=-3), 0, size[1], axis=-2)


def pad_to_multiple(images: Maps, multiple: int) -> Maps:
    """Pads with zeros at the bottom and right."""
    margins = [(0, -length % multiple) for length in images.shape[-3:-1]]
    return jnp.pad(images, [*[(0, 0)] * (images.ndim - 3), *margins, (0, 0)])


def to_windows(images: Maps, size: int) -> Float[Array, "images windows pixels c"]:
    """Cuts the images into squares of that size, which must divide them."""
    height, width, channels = images.shape[-3:]
    squares = images.reshape(-1, height // size, size, width // size, size * channels).swapaxes(2, 3)
    return squares.reshape(-1, height * width // size**2, size**2, channels)


def from_windows(windows: Float[Array, "images windows pixels c"], size: int, like: Maps) -> Maps:
    height, width = like.shape[-3:-1]
    squares = windows.reshape(-1, height // size, width // size, size, size * windows.shape[-1])
    return squares.swapaxes(2, 3).reshape(*like.shape[:-1], windows.shape[-1])


def to_sub_images(images: Float[Array, "n h w c"], step: int) -> Float[Array, "n step step H W c"]:
    """Takes every `step`-th row and column, from each start. The step must divide the images."""
    count, height, width, _ = images.shape
    return images.reshape(count, height // step, step, width // step, step, -1).transpose(0, 2, 4, 1, 3, 5)


def from_sub_images(parts: Float[Array, "n step step H W c"]) -> Float[Array, "n h w c"]:
    count, step, _, height, width, _ = parts.shape
    return parts.transpose(0, 3, 1, 4, 2, 5).reshape(count, height * step, width * step, -1)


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
