"""Moves values between pixels, channels and windows, without arithmetic."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Maps = Float[Array, "*batch h w c"]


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
