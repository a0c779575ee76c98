"""Suits the augmentation to each pair's difficulty.

It is our own reading of Zhao et al., "Instance-specific and Model-adaptive Supervision for Semi-supervised
Semantic Segmentation".
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cdjax.methods.model import View
from cdjax.methods.parts.target import Map, Mask, confidence
from cdjax.methods.parts.uncertainty import pair_mean
from cdjax.runtime.collectives import example_indices, global_batch

# Added to both sides of the IoU, so that agreeing on no change, or on next to none, counts as agreeing.
_NEGLIGIBLE_SHARE = 0.002


def easiness(student: Map, teacher: Map, valid: Mask, threshold: float) -> Float[Array, "batch"]:
    """Returns the IoU of the two models' change, times the mean of their shares of confident pixels."""
    both, either = (student > 0.5) & (teacher > 0.5), (student > 0.5) | (teacher > 0.5)
    agreement = (pair_mean(both, valid) + _NEGLIGIBLE_SHARE) / (pair_mean(either, valid) + _NEGLIGIBLE_SHARE)
    confident = [pair_mean(confidence(change) >= threshold, valid) for change in (student, teacher)]
    return agreement * (confident[0] + confident[1]) / 2


def match(ease: Float[Array, "batch"]) -> tuple[Bool[Array, "batch"], Int[Array, "batch"]]:
    """Returns whether each pair is in the global batch's easier half, and the pair of the opposite rank."""
    hardest_first = jnp.argsort(global_batch(ease))
    rank = jnp.argsort(hardest_first)[example_indices(len(ease))]
    return 2 * rank >= len(hardest_first), hardest_first[::-1][rank]


def blend(weak: View, strong: View, ease: Float[Array, "batch"]) -> View:
    share = ease[:, None, None, None]
    return View(*(share * far + (1 - share) * near for near, far in zip(weak, strong, strict=True)))
