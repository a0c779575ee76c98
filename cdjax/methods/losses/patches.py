"""Computes CUT's contrastive loss: a redrawn patch must be nearer to its original than to any other."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vectors = Float[Array, "batch patches width"]

_TEMPERATURE = 0.07


def patch_nce(redrawn: Vectors, originals: Vectors, negatives: Vectors | None = None) -> Float[Array, ""]:
    """Returns the mean of -log(the original's share of exp(cosine / 0.07)), over patches of unit length.

    The other patches are the rest of `originals` or, for the external loss, `negatives`.
    """
    originals, negatives = jax.lax.stop_gradient((originals, negatives))
    own = (redrawn * originals).sum(-1, keepdims=True)
    rivals = redrawn @ (originals if negatives is None else negatives).swapaxes(-1, -2)
    candidates = rivals if negatives is None else jnp.concatenate([own, rivals], axis=-1)
    return (jax.nn.logsumexp(candidates / _TEMPERATURE, axis=-1) - own[..., 0] / _TEMPERATURE).mean()
