"""Training-mode batch normalisation over the global batch, for several passes at once."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cdjax.ops.collectives import device_count, global_mean


@functools.partial(jax.jit, static_argnums=3)
def batch_norm(
    values: Float[Array, "passes n c"], scale: Float[Array, "c"], bias: Float[Array, "c"], epsilon: float
) -> tuple[Float[Array, "passes n c"], Float[Array, "passes c"], Float[Array, "passes c"]]:
    """The normalised values, and each pass's mean and unbiased variance, which carry no gradient."""
    return _normalize(values, scale, bias, epsilon)


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _normalize(values: Array, scale: Array, bias: Array, epsilon: float) -> tuple:
    return _forward(values, scale, bias, epsilon)[0]


def _forward(values: Array, scale: Array, bias: Array, epsilon: float) -> tuple[tuple, tuple]:
    precise = values.astype(jnp.float32)
    mean = global_mean(precise.mean(1, keepdims=True))
    # Centred first: E[x^2] - E[x]^2 loses every digit on the few, similar cells of pyramid pooling.
    variance = global_mean(jnp.square(precise - mean).mean(1, keepdims=True))
    inverse_std = lax.rsqrt(variance + epsilon)
    result = (precise - mean) * (inverse_std * scale) + bias
    count = values.shape[1] * device_count()
    unbiased = variance * (count / max(count - 1, 1))
    return (result.astype(values.dtype), mean[:, 0], unbiased[:, 0]), (values, mean, inverse_std, scale)


def _backward(epsilon: float, saved: tuple, gradients: tuple) -> tuple[Array, Array, Array]:
    # Two reductions and one collective, where autodiff makes four and two.
    values, mean, inverse_std, scale = saved
    gradient = gradients[0].astype(jnp.float32)
    centred = values.astype(jnp.float32) - mean
    of_bias = gradient.sum(1, keepdims=True)
    # XLA sums products 25 times as slowly on a CPU if a leading axis has length 1, so that one is dropped.
    products = gradient[0] * centred[0] if len(values) == 1 else gradient * centred
    of_scale = products.sum(-2, keepdims=True) * inverse_std
    shift, slope = global_mean((of_bias / values.shape[1], of_scale / values.shape[1]))
    of_values = (gradient - shift - centred * (slope * inverse_std)) * (inverse_std * scale)
    return of_values.astype(values.dtype), of_scale.sum((0, 1)), of_bias.sum((0, 1))


_normalize.defvjp(_forward, _backward)
