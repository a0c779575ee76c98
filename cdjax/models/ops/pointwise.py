"""Computes a 1x1 convolution on CPUs as a matrix product, with the gradient laid out for their speed."""

import jax
from jaxtyping import Array, Float

from cdjax.models.ops.lowering import materialize


@jax.custom_vjp
def pointwise_conv(pixels: Float[Array, "n c"], kernel: Float[Array, "c d"]) -> Float[Array, "n d"]:
    return pixels @ kernel


def _forward(pixels: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    return pixels @ kernel, (pixels, kernel)


def _backward(saved: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    pixels, kernel = saved
    # A sum over rows is up to twice as fast when its result is wide. Storing it keeps XLA from turning it.
    is_wide = kernel.shape[0] <= kernel.shape[1]
    of_kernel = pixels.T @ gradient if is_wide else materialize(gradient.T @ pixels).T
    return materialize((gradient @ kernel.T, of_kernel))


pointwise_conv.defvjp(_forward, _backward)
