"""Losses that compare pixel with pixel. A label is 0 (unchanged), 1 (changed) or anything else (ignored).

With two classes the softmax is the sigmoid of the logits' difference. Working on that spares the
device arrays whose last axis has length 2, which fill its vector units badly.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Integer

from cdjax.ops.collectives import global_sum

Logits = Float[Array, "batch height width 2"]
Label = Integer[Array, "batch height width"]
Scalar = Float[Array, ""]


def masked_mean(values: Array, mask: Bool[Array, "..."]) -> Scalar:
    """The mean where `mask` holds, on all devices, and 0 if it holds nowhere."""
    total, count = global_sum(
        (jnp.where(mask, values, 0).sum(dtype=jnp.float32), mask.sum(dtype=jnp.float32))
    )
    return total / jnp.maximum(count, 1)


def pixel_cross_entropy(logits: Logits, label: Label) -> Float[Array, "batch height width"]:
    """-log P(label) for each pixel."""
    log_odds = logits[..., 1] - logits[..., 0]
    return jax.nn.softplus(jnp.where(label == 1, -log_odds, log_odds))


def cross_entropy(logits: Logits, label: Label) -> Scalar:
    return masked_mean(pixel_cross_entropy(logits, label), label <= 1)


def dice(logits: Logits, label: Label) -> Scalar:
    """1 - (2 sum(p y) + 1) / (sum(p) + sum(y) + 1) for the change class, summed over the batch."""
    probability = jnp.where(label <= 1, jax.nn.sigmoid(logits[..., 1] - logits[..., 0]), 0)
    changed = label == 1
    overlap, total = global_sum(((probability * changed).sum(), (probability + changed).sum()))
    return 1 - (2 * overlap + 1) / (total + 1)


def cross_entropy_dice(logits: Logits, label: Label) -> Scalar:
    return cross_entropy(logits, label) + dice(logits, label)
