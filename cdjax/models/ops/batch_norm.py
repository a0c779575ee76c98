"""Computes training-mode batch normalisation over the global batch, for several passes at once.

The images keep the shape that convolutions give them, since a TPU would copy them to reshape them.
Only their sums are grouped by pass.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from cdjax.models.ops import lowering
from cdjax.runtime.collectives import device_count, from_each_device, global_mean

Maps = Float[Array, "n h w c"]
ByPass = Float[Array, "passes c"]

KEPT = "batch_norm"
"""Under this name `jax.checkpoint` keeps the values from which one multiply-add gives the result."""


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def batch_norm(
    images: Maps,
    scale: Float[Array, "c"],
    bias: Float[Array, "c"],
    passes: int,
    epsilon: float,
    group: int | None = None,
) -> tuple[Maps, ByPass, ByPass]:
    """Returns the normalised images, and each pass's mean and unbiased variance, which have no gradient.

    The statistics span all devices, or each `group` neighbouring ones.
    """
    return _normalize(images, scale, bias, passes, epsilon, group or device_count())


@functools.partial(jax.custom_vjp, nondiff_argnums=(3, 4, 5))
def _normalize(images: Maps, scale: Array, bias: Array, passes: int, epsilon: float, group: int) -> tuple:
    return _forward(images, scale, bias, passes, epsilon, group)[0]


def _forward(images: Maps, scale: Array, bias: Array, passes: int, epsilon: float, group: int) -> tuple:
    images = checkpoint_name(images, KEPT)
    precise, count = lowering.precise(images), images[..., 0].size // passes
    moments = _in_one_sweep if images.dtype == jnp.bfloat16 else _centred
    mean, variance = (checkpoint_name(each, KEPT) for each in moments(precise, passes, count, group))
    inverse_std = lax.rsqrt(variance + epsilon)
    # One multiply-add, here and in the gradient. XLA would store a centred copy if several shared it.
    gain = inverse_std * scale
    result = precise * _spread(gain, images) + _spread(bias - mean * gain, images)
    unbiased = variance * (count * group / max(count * group - 1, 1))
    return (result.astype(images.dtype), mean, unbiased), (images, mean, inverse_std, gain)


def _centred(images: Maps, passes: int, count: int, group: int) -> tuple[ByPass, ByPass]:
    """Takes the moments in two sweeps. E[x^2] - E[x]^2 would lose digits on pyramid pooling's few cells."""
    mean = _sum(images, passes) / count
    variance = _sum(jnp.square(images - _spread(mean, images)), passes) / count
    if group > 1:  # The variance within devices + that between them takes one collective instead of two.
        means, variances = from_each_device(jnp.stack([mean, variance]), group).swapaxes(0, 1)
        mean, variance = means.mean(0), variances.mean(0) + means.var(0)
    return mean, variance


def _in_one_sweep(images: Maps, passes: int, count: int, group: int) -> tuple[ByPass, ByPass]:
    """Takes the moments of bfloat16 maps in one sweep, since float32 has the digits for their squares.

    A TPU takes both sums within the convolution, and joins the all-reduces of independent passes.
    """
    mean, squares = global_mean(jnp.stack([_sum(images, passes), _sum(images**2, passes)]) / count, group)
    return mean, jnp.maximum(squares - mean**2, 0)


def _backward(passes: int, epsilon: float, group: int, saved: tuple, gradients: tuple) -> tuple:
    # Two reductions and one collective, where autodiff makes four and two.
    images, mean, inverse_std, gain = saved
    gradient, precise = lowering.precise(gradients[0]), lowering.precise(images)
    of_bias, of_products = _sum_both(gradient, gradient * precise, passes)
    of_scale, count = (of_products - mean * of_bias) * inverse_std, images[..., 0].size // passes
    shift, slope = global_mean((of_bias / count, of_scale * inverse_std / count), group)
    of_images = gradient - precise * _spread(slope, images) + _spread(mean * slope - shift, images)
    return (of_images * _spread(gain, images)).astype(images.dtype), of_scale.sum(0), of_bias.sum(0)


_normalize.defvjp(_forward, _backward)


def _sum(images: Maps, passes: int) -> ByPass:
    return images.sum((1, 2)).reshape(passes, -1, images.shape[-1]).sum(1)


def _sum_both(one: Maps, other: Maps, passes: int) -> tuple[ByPass, ByPass]:
    if lowering.target() != "gpu":
        return _sum(one, passes), _sum(other, passes)
    # As one reduction they share a kernel with a ReLU's gradient. For two, XLA would store that first.
    both = _sum(lax.complex(one, other), passes)
    return both.real, both.imag


def _spread(values: ByPass, images: Maps) -> Float[Array, "n 1 1 c"]:
    return jnp.repeat(values, len(images) // len(values), axis=0)[:, None, None]
