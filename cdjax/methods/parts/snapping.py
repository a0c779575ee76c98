"""Gives pseudo-labels the outlines of a foundation model's regions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Integer

from cdjax.methods.parts.target import Map, Target


def snap(
    pseudo: Target,
    regions: Integer[Array, "batch height width"],
    fill_share: float = 0.5,
    erase_share: float = 0.5,
) -> Target:
    """Gives one label to each region whose changed share is over `fill_share`, or at most `erase_share`.

    Its weight is the mean of its pixels', in which those that are overruled count as 0.
    Pixels of the other regions, and of region 0, keep their own.
    """
    numbers = regions.reshape(len(regions), -1).astype(jnp.int32)

    def total(values: Array) -> Map:
        flat = (values * pseudo.valid).reshape(numbers.shape).astype(jnp.float32)
        sums = jax.vmap(lambda each, its: jax.ops.segment_sum(each, its, 256)[its])(flat, numbers)
        return sums.reshape(regions.shape)

    area, changed = total(pseudo.valid), total(pseudo.changed)
    filled = changed > fill_share * area
    snapped = (regions > 0) & (filled | (changed <= erase_share * area))
    weight = total(pseudo.weight * (pseudo.changed == filled)) / jnp.maximum(area, 1)
    changed = jnp.where(snapped, filled, pseudo.changed)
    return pseudo._replace(changed=changed, weight=jnp.where(snapped, weight, pseudo.weight))
