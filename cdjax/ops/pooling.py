"""Pooling over windows."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cdjax.ops import lowering


def max_pool(images: Float[Array, "*batch h w c"], size: int, stride: int) -> Float[Array, "*batch H W c"]:
    """As PyTorch's `MaxPool2d(size, stride, padding=size // 2)`."""
    if lowering.target() == "onnx":  # onnxruntime cannot run what the converter makes of a window.
        return _running_max(_running_max(images, size, stride, -3), size, stride, -2)
    flat = images.reshape(-1, *images.shape[-3:])
    pooled = nn.max_pool(flat, (size, size), (stride, stride), [(size // 2, size // 2)] * 2)
    return pooled.reshape(*images.shape[:-3], *pooled.shape[1:])


def _running_max(images: Array, size: int, stride: int, axis: int) -> Array:
    length = images.shape[axis]
    first, last = ([lax.index_in_dim(images, edge, axis)] * (size // 2) for edge in (0, length - 1))
    padded = jnp.concatenate([*first, images, *last], axis)
    taps = [lax.slice_in_dim(padded, start, start + length, stride, axis) for start in range(size)]
    return functools.reduce(jnp.maximum, taps)


def shrink(images: Float[Array, "*batch h w c"], factor: int) -> Float[Array, "*batch H W c"]:
    """Means of `factor` x `factor` blocks, which must divide the images."""
    # Sums of slices fuse with what made the images. A reduction would not.
    for axis in (-3, -2):
        slices = [lax.slice_in_dim(images, start, None, factor, axis) for start in range(factor)]
        images = functools.reduce(jnp.add, slices)
    return images / factor**2
