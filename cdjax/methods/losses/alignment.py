"""Computes FPA's class-aware feature alignment."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cdjax.runtime.collectives import device_count, global_sum

Features = Float[Array, "batch h w channels"]
Members = Bool[Array, "batch h w classes"]


def feature_alignment(features: Features, members: Members) -> Float[Array, ""]:
    """Pulls each class's centres in different images together.

    With u_ik the unit vector along image i's mean feature of class k, and K classes in B images:

        sum over k, and over all i, j that both have class k, of (1 - u_ik . u_jk) / 2, divided by K B^2.

    The sum over pairs is n_k^2 - |sum_i u_ik|^2, where n_k images have the class. So devices exchange
    one vector a class rather than one for each image.
    """
    present, resultant = _class_directions(features, members)
    distances = (jnp.square(present) - jnp.square(resultant).sum(-1)) / 2
    return distances.mean() / (len(features) * device_count()) ** 2


def source_alignment(
    features: Features, members: Members, anchors: Features, theirs: Members
) -> Float[Array, ""]:
    """Computes the sum of `feature_alignment` with i over these images, and j over fixed anchors."""
    present, resultant = _class_directions(features, members)
    their_present, their_resultant = _class_directions(jax.lax.stop_gradient(anchors), theirs)
    distances = (present * their_present - (resultant * their_resultant).sum(-1)) / 2
    return distances.mean() / (len(features) * len(anchors) * device_count() ** 2)


def _class_directions(features: Features, members: Members) -> tuple[Array, Array]:
    """Returns n_k and sum_i u_ik, as `feature_alignment` defines them."""
    weights = members.astype(jnp.float32)
    counts = weights.sum((1, 2))
    sums = jnp.einsum("bhwk,bhwc->bkc", weights, features, precision="highest")
    centres = sums / (counts[..., None] + 1e-5)
    # The floor is under the root, whose slope at an absent class's zero centre is infinite.
    directions = centres / jnp.sqrt(jnp.maximum(jnp.square(centres).sum(-1, keepdims=True), 1e-24))
    return global_sum(((counts > 0).sum(0, dtype=jnp.float32), directions.sum(0)))
