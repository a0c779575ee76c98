"""Gives pseudo-labels the outlines of a foundation model's regions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Integer

from cdjax.methods.parts.target import Map, Target


def snap(pseudo: Target, regions: Integer[Array, "batch height width"]) -> Target:
    """Each region takes the label of most of its pixels. Pixels of region 0 keep their own.

    Its weight is the mean of theirs, in which those that are overruled count as 0.
    """
    numbers = regions.reshape(len(regions), -1).astype(jnp.int32)

    def total(values: Array) -> Map:
        flat = (values * pseudo.valid).reshape(numbers.shape).astype(jnp.float32)
        sums = jax.vmap(lambda each, its: jax.ops.segment_sum(each, its, 256)[its])(flat, numbers)
        return sums.reshape(regions.shape)

    area = total(pseudo.valid)
    majority = 2 * total(pseudo.changed) > area
    weight = total(pseudo.weight * (pseudo.changed == majority)) / jnp.maximum(area, 1)
    return pseudo._replace(
        changed=jnp.where(regions > 0, majority, pseudo.changed),
        weight=jnp.where(regions > 0, weight, pseudo.weight),
    )
