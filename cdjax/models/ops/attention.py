"""Lets every token attend to every other, in the way that the device runs fastest."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cdjax.models.ops import lowering

Tokens = Float[Array, "*batch tokens channels"]


def attend(
    queries: Tokens, keys: Tokens, values: Tokens, *, scale: float = 1, bias: Array | None = None
) -> Tokens:
    """Returns softmax(scale Q K^T + bias) V, with the softmax in at least float32."""
    # Unless they are stored, a CPU fuses the products into the softmax, and takes twice as long.
    scores = scale * lowering.precise(lowering.materialize(jnp.einsum("...qc,...kc->...qk", queries, keys)))
    weights = jax.nn.softmax(scores if bias is None else scores + bias).astype(values.dtype)
    return lowering.materialize(weights) @ values


def padded(tokens: Tokens) -> Tokens:
    """Pads to a multiple of 8 tokens on a GPU, where each attention and product would else pad a copy."""
    if lowering.target() != "gpu":
        return tokens
    return jnp.pad(tokens, [(0, 0)] * (tokens.ndim - 2) + [(0, -tokens.shape[-2] % 8), (0, 0)])


def self_attention(qkv: Tokens, heads: int, count: int) -> Tokens:
    """Attends among the first `count` tokens. `qkv` has `padded` queries, keys and values as channels."""
    length, width = qkv.shape[-2], qkv.shape[-1] // 3
    by_head, target = qkv.reshape(-1, length, 3 * heads, width // heads), lowering.target()
    if target == "gpu":
        # The padding's gradient is then zero, whatever cuDNN leaves there.
        by_head = jnp.where(jnp.arange(length)[:, None, None] < count, by_head, 0)
        mixed = jax.nn.dot_product_attention(
            *jnp.split(by_head, 3, axis=2),
            key_value_seq_lengths=jnp.full(len(by_head), count, jnp.int32),
            implementation="cudnn" if qkv.dtype == jnp.bfloat16 else "xla",  # It takes half precision only.
        )
    elif target == "accelerator":
        # For bfloat16, JAX demands an algorithm that NVIDIA's GPUs before Ampere lack.
        mixed = jax.lax.platform_dependent(by_head, cuda=_in_float32, default=_plain)
    else:
        parts = jnp.split(by_head.swapaxes(1, 2), 3, axis=1)
        mixed = attend(*parts, scale=(width // heads) ** -0.5).swapaxes(1, 2)
    return mixed.reshape(*qkv.shape[:-1], width)


def _plain(by_head: Array) -> Array:
    return jax.nn.dot_product_attention(*jnp.split(by_head, 3, axis=2))


def _in_float32(by_head: Array) -> Array:
    return _plain(by_head.astype(jnp.float32)).astype(by_head.dtype)
