"""Pools over windows."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cdjax.models.ops import lowering, rearrange


def max_pool(images: Float[Array, "*batch h w c"], size: int, stride: int) -> Float[Array, "*batch H W c"]:
    """Matches PyTorch's `MaxPool2d(size, stride, padding=size // 2)`."""
    # A CPU is slow at a window's gradient, and onnxruntime cannot run what the converter makes of one.
    if lowering.target() in ("cpu", "onnx"):
        return _running_max(_running_max(images, size, stride, -2), size, stride, -3)
    flat = images.reshape(-1, *images.shape[-3:])
    pooled = (_by_place if lowering.target() == "gpu" else _native)(flat, size, stride)
    return pooled.reshape(*images.shape[:-3], *pooled.shape[1:])


def _native(images: Array, size: int, stride: int) -> Array:
    return nn.max_pool(images, (size, size), (stride, stride), [(size // 2, size // 2)] * 2)


_by_place = jax.custom_jvp(_native, nondiff_argnums=(1, 2))


@_by_place.defjvp
def _by_place_jvp(size: int, stride: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    """Marks each maximum's place with a byte. On a GPU, XLA would store four int32 and scatter by them."""

    def taps(images: Array, fill: float) -> list[Array]:
        return rearrange.taps(rearrange.pad(images, ((size // 2, size // 2),) * 2, fill), size, stride, 1)

    (best, *others), place = taps(primals[0], -jnp.inf), jnp.uint8(0)
    for index, tap in enumerate(others, 1):
        best, place = jnp.maximum(best, tap), jnp.where(tap > best, index, place)
    return best, sum(jnp.where(place == index, tap, 0) for index, tap in enumerate(taps(tangents[0], 0)))


def _running_max(images: Array, size: int, stride: int, axis: int) -> Array:
    images, length = lowering.materialize(images), images.shape[axis]
    first, last = ([lax.index_in_dim(images, edge, axis)] * (size // 2) for edge in (0, length - 1))
    padded = jnp.concatenate([*first, images, *last], axis)
    taps = [lax.slice_in_dim(padded, start, start + length, stride, axis) for start in range(size)]
    return functools.reduce(_larger, taps)


def _larger(one: Array, other: Array) -> Array:
    """Returns the maximum. Of equals, the first gets the whole gradient, as in PyTorch."""
    return jnp.where(one >= other, one, other)


def halve_by_maximum(images: Float[Array, "*batch h w c"]) -> Float[Array, "*batch H W c"]:
    """Matches PyTorch's `MaxPool2d(2)`."""
    return _over_blocks(_larger, images, 2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def peak(values: Array, axis: int) -> Array:
    """Returns the maximum along an axis, and keeps that axis.

    `jnp.max` finds its gradient's place by comparing with the maximum. XLA may compute the values anew for
    that, with other rounding, and the gradient is then lost. Here an index marks the place.
    """
    return values.max(axis, keepdims=True)


@peak.defjvp
def _peak_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (tangent,) = primals, tangents
    place = jax.nn.one_hot(values.argmax(axis), values.shape[axis], dtype=tangent.dtype, axis=axis)
    return peak(values, axis), (tangent * place).sum(axis, keepdims=True)


def shrink(images: Float[Array, "*batch h w c"], factor: int) -> Float[Array, "*batch H W c"]:
    """Returns the means of `factor` x `factor` blocks."""
    return _over_blocks(jnp.add, images, factor) / factor**2


def _over_blocks(combine: Callable[[Array, Array], Array], images: Array, size: int) -> Array:
    # Slices fuse with what made the images. A reduction would not.
    for axis in (-3, -2):
        whole = images.shape[axis] // size * size
        slices = [lax.slice_in_dim(images, start, whole, size, axis) for start in range(size)]
        images = functools.reduce(combine, slices)
    return images
