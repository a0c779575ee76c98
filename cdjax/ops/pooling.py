"""Pooling over windows."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float


def max_pool(images: Float[Array, "*batch h w c"], size: int, stride: int) -> Float[Array, "*batch H W c"]:
    """As PyTorch's `MaxPool2d(size, stride, padding=size // 2)`."""
    flat = images.reshape(-1, *images.shape[-3:])
    pooled = nn.max_pool(flat, (size, size), (stride, stride), [(size // 2, size // 2)] * 2)
    return pooled.reshape(*images.shape[:-3], *pooled.shape[1:])


def shrink(images: Float[Array, "*batch h w c"], factor: int) -> Float[Array, "*batch H W c"]:
    """Means of `factor` x `factor` blocks, which must divide the images."""
    # Sums of slices fuse with what made the images. A reduction would not.
    rows = functools.reduce(jnp.add, (images[..., start::factor, :, :] for start in range(factor)))
    return functools.reduce(jnp.add, (rows[..., start::factor, :] for start in range(factor))) / factor**2
