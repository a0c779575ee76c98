"""Computes a depthwise convolution and its gradient on CPUs, as shifted multiply-adds."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cdjax.models.ops import windows


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def depthwise_conv(
    images: Float[Array, "n h w c"],
    kernel: Float[Array, "k k c"],
    stride: int,
    dilation: int,
    padding: windows.Padding,
) -> Float[Array, "n H W c"]:
    return _weighted_taps(windows.pad(images, padding), kernel, stride, dilation)


def _weighted_taps(padded: Array, kernel: Array, stride: int, dilation: int) -> Array:
    taps = windows.taps(padded, len(kernel), stride, dilation)
    weights = kernel.reshape(len(taps), 1, 1, 1, -1)
    return functools.reduce(jnp.add, (tap * weight for tap, weight in zip(taps, weights, strict=True)))


def _forward(
    images: Array, kernel: Array, stride: int, dilation: int, padding: windows.Padding
) -> tuple[Array, tuple[Array, Array]]:
    return depthwise_conv(images, kernel, stride, dilation, padding), (images, kernel)


def _backward(
    stride: int, dilation: int, padding: windows.Padding, saved: tuple[Array, Array], gradient: Array
) -> tuple[Array, Array]:
    images, kernel = saved
    size = len(kernel)
    reach = dilation * (size - 1)

    # The images' gradient: undo the stride with zeros, then convolve with the mirrored kernel.
    margins = [
        (reach - first, length + first - (outputs - 1) * stride - 1, stride - 1)
        for (first, _), length, outputs in zip(padding, images.shape[1:3], gradient.shape[1:3], strict=True)
    ]
    spread = lax.pad(gradient, jnp.zeros((), gradient.dtype), [(0, 0, 0), *margins, (0, 0, 0)])
    image_gradient = _weighted_taps(spread, kernel[::-1, ::-1], 1, dilation)

    # The kernel's: each tap adds its products into a map of one image's size, which stays in the cache.
    def add_image(sums: list[Array], image_and_gradient: tuple[Array, Array]) -> tuple[list[Array], None]:
        image, its_gradient = image_and_gradient
        taps = windows.taps(image[None], size, stride, dilation)
        return [total + tap[0] * its_gradient for total, tap in zip(sums, taps, strict=True)], None

    zeros = [jnp.zeros_like(gradient[0])] * size**2
    sums, _ = lax.scan(add_image, zeros, (windows.pad(images, padding), gradient))
    return image_gradient, jnp.stack([total.sum((0, 1)) for total in sums]).reshape(kernel.shape)


depthwise_conv.defvjp(_forward, _backward)
