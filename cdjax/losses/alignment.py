"""FPA's class-aware feature alignment."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cdjax.ops.collectives import device_count, global_sum


def feature_alignment(
    features: Float[Array, "batch h w channels"], members: Bool[Array, "batch h w classes"]
) -> Float[Array, ""]:
    """Pulls each class's centres in different images together.

    With u_ik the unit vector along image i's mean feature of class k, and K classes in B images:

        sum over k, and over all i, j that both have class k, of (1 - u_ik . u_jk) / 2, divided by K B^2.

    The sum over pairs is n_k^2 - |sum_i u_ik|^2, where n_k images have the class. So devices exchange
    one vector a class rather than one for each image.
    """
    weights = members.astype(jnp.float32)
    counts = weights.sum((1, 2))
    centres = jnp.einsum("bhwk,bhwc->bkc", weights, features, precision="highest") / (
        counts[..., None] + 1e-5
    )
    # The floor is under the root, whose slope at an absent class's zero centre is infinite.
    directions = centres / jnp.sqrt(jnp.maximum(jnp.square(centres).sum(-1, keepdims=True), 1e-24))
    present, resultant = global_sum(((counts > 0).sum(0, dtype=jnp.float32), directions.sum(0)))
    distances = (jnp.square(present) - jnp.square(resultant).sum(-1)) / 2
    return distances.mean() / (len(features) * device_count()) ** 2
