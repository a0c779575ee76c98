"""Training-mode batch normalisation over the global batch, for several passes at once."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cdjax.ops.collectives import device_count, from_each_device, global_mean


@functools.partial(jax.jit, static_argnums=(3, 4))
def batch_norm(
    values: Float[Array, "passes n c"],
    scale: Float[Array, "c"],
    bias: Float[Array, "c"],
    epsilon: float,
    group: int | None = None,
) -> tuple[Float[Array, "passes n c"], Float[Array, "passes c"], Float[Array, "passes c"]]:
    """The normalised values, and each pass's mean and unbiased variance, which carry no gradient.

    They span all devices, or each `group` neighbouring ones.
    """
    return _normalize(values, scale, bias, epsilon, group or device_count())


@functools.partial(jax.custom_vjp, nondiff_argnums=(3, 4))
def _normalize(values: Array, scale: Array, bias: Array, epsilon: float, group: int) -> tuple:
    return _forward(values, scale, bias, epsilon, group)[0]


def _forward(values: Array, scale: Array, bias: Array, epsilon: float, group: int) -> tuple[tuple, tuple]:
    precise = values.astype(jnp.float32)
    mean = precise.mean(1, keepdims=True)
    # Centred first: E[x^2] - E[x]^2 loses every digit on the few, similar cells of pyramid pooling.
    variance = jnp.square(precise - mean).mean(1, keepdims=True)
    if group > 1:  # The variance within devices + that between them takes one collective instead of two.
        means, variances = from_each_device(jnp.stack([mean, variance]), group).swapaxes(0, 1)
        mean, variance = means.mean(0), variances.mean(0) + means.var(0)
    inverse_std = lax.rsqrt(variance + epsilon)
    # As one multiply-add, here and in the gradient. XLA would store a centred copy that several shared.
    result = precise * (inverse_std * scale) + (bias - mean * inverse_std * scale)
    count = values.shape[1] * group
    unbiased = variance * (count / max(count - 1, 1))
    return (result.astype(values.dtype), mean[:, 0], unbiased[:, 0]), (values, mean, inverse_std, scale)


def _backward(epsilon: float, group: int, saved: tuple, gradients: tuple) -> tuple[Array, Array, Array]:
    # Two reductions and one collective, where autodiff makes four and two.
    values, mean, inverse_std, scale = saved
    gradient, precise = gradients[0].astype(jnp.float32), values.astype(jnp.float32)
    of_bias = gradient.sum(1, keepdims=True)
    # XLA sums products 25 times as slowly on a CPU if a leading axis has length 1, so that one is dropped.
    products = gradient[0] * precise[0] if len(values) == 1 else gradient * precise
    of_scale = (products.sum(-2, keepdims=True) - mean * of_bias) * inverse_std
    shift, slope = global_mean((of_bias / values.shape[1], of_scale / values.shape[1]), group)
    of_values = (gradient - precise * (slope * inverse_std) + (mean * slope * inverse_std - shift)) * (
        inverse_std * scale
    )
    return of_values.astype(values.dtype), of_scale.sum((0, 1)), of_bias.sum((0, 1))


_normalize.defvjp(_forward, _backward)
