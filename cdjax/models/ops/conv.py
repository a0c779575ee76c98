"""Convolves in the way that the device runs fastest.

GPUs and TPUs get XLA's own convolution. On CPUs that one, and above all its gradient, runs far below
the speed of a matrix product, so there each kind of kernel is rewritten.
"""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cdjax.models.ops import lowering, rearrange
from cdjax.models.ops.rearrange import depth_to_space, from_sub_images, to_sub_images
from cdjax.models.ops.winograd import winograd_conv

# With fewer input channels, Winograd's transforms cost more than the products that they save.
_WINOGRAD_MIN_CHANNELS = 16


# It is jitted only so that layers of one shape are traced and differentiated once.
@functools.partial(jax.jit, static_argnames=("stride", "dilation", "padding"))
def conv(
    images: Float[Array, "*batch h w c"],
    kernel: Float[Array, "k k c_per_group d"],
    stride: int = 1,
    dilation: int = 1,
    padding: Literal["torch", "same"] = "torch",
) -> Float[Array, "*batch H W d"]:
    """Cross-correlates the images with a square kernel, whose shape gives the number of groups.

    "torch" pads both sides alike, as PyTorch's `padding=k // 2` does. "same" is TensorFlow's rule, which
    under a stride pads the top and left less.
    """
    flat = images.reshape(-1, *images.shape[-3:])
    reach = dilation * (kernel.shape[0] - 1)
    rows, columns = (_margins(length, reach, stride, padding) for length in flat.shape[1:3])
    lowered, operands = _native, [flat, kernel.astype(images.dtype)]
    if lowering.target() == "cpu":
        # Accelerators too sum in float32, and Winograd's transforms would leave bfloat16 no digit.
        lowered, operands = _for_cpu, list(map(lowering.precise, operands))
    elif lowering.target() == "gpu" and stride == 1 < dilation and not any(np.mod(flat.shape[1:3], dilation)):
        lowered = _dilated
    result = lowered(operands[0], operands[1], stride, dilation, (rows, columns)).astype(images.dtype)
    return result.reshape(*images.shape[:-3], *result.shape[1:])


def linear(
    tokens: Float[Array, "*batch h w c"], kernel: Float[Array, "1 1 c d"]
) -> Float[Array, "*batch h w d"]:
    """Applies a transformer's linear layer. As a convolution, its gradient has only a slow cuDNN kernel."""
    return tokens @ kernel[0, 0].astype(tokens.dtype) if lowering.target() == "gpu" else conv(tokens, kernel)


def transposed_conv(
    images: Float[Array, "*batch h w c"], kernel: Float[Array, "k k d c"], stride: int
) -> Float[Array, "*batch H W d"]:
    """Matches PyTorch's with `padding=1`, for k = 3 with stride 1 or 2, and for k = 4 with stride 2."""
    if stride == 2:
        cell = [jnp.zeros_like(images)] * 4
        cell[0 if len(kernel) == 3 else -1] = images
        images = depth_to_space(jnp.concatenate(cell, axis=-1))
    return conv(images, jnp.flip(kernel, (0, 1)).swapaxes(2, 3))


def _margins(length: int, reach: int, stride: int, padding: str) -> tuple[int, int]:
    total = max(reach - (length - 1) % stride, 0) if padding == "same" else reach
    return total // 2, total - total // 2


def _native(images: Array, kernel: Array, stride: int, dilation: int, padding: rearrange.Padding) -> Array:
    layout, groups = ("NHWC", "HWIO", "NHWC"), images.shape[-1] // kernel.shape[2]
    strides, dilations = (stride, stride), (dilation, dilation)
    return lax.conv_general_dilated(images, kernel, strides, padding, None, dilations, layout, groups)


_dilated = jax.custom_jvp(_native, nondiff_argnums=(2, 3, 4))


@_dilated.defjvp
def _dilated_jvp(
    stride: int, dilation: int, padding: rearrange.Padding, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """Differentiates a dilated convolution as a plain one, of the sub-images that interleave to the image.

    XLA would give cuDNN a dilated kernel's gradient as a convolution with a window as large as the map.
    """

    def of_sub_images(images: Array, kernel: Array) -> Array:
        return from_sub_images(conv(to_sub_images(images, dilation), kernel))

    return jax.jvp(of_sub_images, primals, tangents)


def _for_cpu(images: Array, kernel: Array, stride: int, dilation: int, padding: rearrange.Padding) -> Array:
    size, _, inputs, outputs = kernel.shape
    channels = images.shape[-1]
    if inputs == 1 and outputs == channels:
        return depthwise_conv(images, kernel[:, :, 0], stride, dilation, padding)
    if inputs != channels:
        # Zeros between the groups cost less than XLA's grouped convolution does.
        groups = channels // inputs
        own = np.kron(np.eye(groups, dtype=bool), np.ones((inputs, outputs // groups), bool))
        dense = jnp.where(own, jnp.tile(kernel, (1, 1, groups, 1)), 0)
        return _for_cpu(images, dense, stride, dilation, padding)
    # Under a wider dilation, Winograd's tiles would lie mostly outside the image.
    fills_tiles = 2 * dilation <= max(images.shape[1:3])
    if size == 3 and stride == 1 and inputs >= _WINOGRAD_MIN_CHANNELS and fills_tiles:
        return winograd_conv(images, kernel, dilation)
    images = lowering.materialize(images) if size > 1 else images
    patches = rearrange.patches(rearrange.pad(images, padding), size, stride, dilation)
    product = _pointwise(patches.reshape(-1, patches.shape[-1]), kernel.reshape(-1, outputs))
    return product.reshape(*patches.shape[:-1], outputs)


@jax.custom_vjp
def _pointwise(pixels: Float[Array, "n c"], kernel: Float[Array, "c d"]) -> Float[Array, "n d"]:
    """Computes a 1x1 convolution as a matrix product, with the gradient laid out for a CPU's speed."""
    return pixels @ kernel


def _pointwise_forward(pixels: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    return pixels @ kernel, (pixels, kernel)


def _pointwise_backward(saved: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    pixels, kernel = saved
    # A sum over rows is up to twice as fast when its result is wide. Storing it keeps XLA from turning it.
    is_wide = kernel.shape[0] <= kernel.shape[1]
    of_kernel = pixels.T @ gradient if is_wide else lowering.materialize(gradient.T @ pixels).T
    return lowering.materialize((gradient @ kernel.T, of_kernel))


_pointwise.defvjp(_pointwise_forward, _pointwise_backward)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def depthwise_conv(
    images: Float[Array, "n h w c"],
    kernel: Float[Array, "k k c"],
    stride: int,
    dilation: int,
    padding: rearrange.Padding,
) -> Float[Array, "n H W c"]:
    """Computes a depthwise convolution and its gradient on CPUs, as shifted multiply-adds."""
    return _weighted_taps(rearrange.pad(images, padding), kernel, stride, dilation)


def _weighted_taps(padded: Array, kernel: Array, stride: int, dilation: int) -> Array:
    taps = rearrange.taps(padded, len(kernel), stride, dilation)
    weights = kernel.reshape(len(taps), 1, 1, 1, -1)
    return functools.reduce(jnp.add, (tap * weight for tap, weight in zip(taps, weights, strict=True)))


def _depthwise_forward(
    images: Array, kernel: Array, stride: int, dilation: int, padding: rearrange.Padding
) -> tuple[Array, tuple[Array, Array]]:
    return depthwise_conv(images, kernel, stride, dilation, padding), (images, kernel)


def _depthwise_backward(
    stride: int, dilation: int, padding: rearrange.Padding, saved: tuple[Array, Array], gradient: Array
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
        taps = rearrange.taps(image[None], size, stride, dilation)
        return [total + tap[0] * its_gradient for total, tap in zip(sums, taps, strict=True)], None

    zeros = [jnp.zeros_like(gradient[0])] * size**2
    sums, _ = lax.scan(add_image, zeros, (rearrange.pad(images, padding), gradient))
    return image_gradient, jnp.stack([total.sum((0, 1)) for total in sums]).reshape(kernel.shape)


depthwise_conv.defvjp(_depthwise_forward, _depthwise_backward)
