"""Measures how hard each pair is, and suits its augmentation to that. The formulas are our own reading.

`uncertainty` and `fuse` are AdaSemiCD's. The rest is from Zhao et al., "Instance-specific and Model-adaptive
Supervision for Semi-supervised Semantic Segmentation".
"""

import math

import jax.numpy as jnp
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cdjax.methods.model import View
from cdjax.methods.parts.target import Map, Mask, Target, choose, confidence, heaviest_box
from cdjax.runtime.collectives import example_indices, example_uniform, global_batch, take_examples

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


def uncertainty(change: Map, change_share: Float[Array, ""] | float, amplify: bool) -> Map:
    """Returns e (-(1 - s) p log p - s (1 - p) log(1 - p)) (1 - |2 p - 1|), which lies from 0 to 1.

    Each class's term is weighted by the other's share, s being that of change, so doubt about the rare
    class counts most. The last factor, if `amplify`, singles out the pixels that could go either way.
    """
    entropy = math.e * ((1 - change_share) * entr(change) + change_share * entr(1 - change))
    return entropy * (1 - jnp.abs(2 * change - 1)) if amplify else entropy


def pair_mean(values: Map | Mask, valid: Mask) -> Float[Array, "batch"]:
    return (values * valid).sum((1, 2)) / jnp.maximum(valid.sum((1, 2)), 1)


def fuse(
    target: Target, labeled: Target, doubt: Map, side_share: float, key: PRNGKeyArray
) -> tuple[Target, Mask]:
    """Replaces each pair's most uncertain box, and returns the new target and the box.

    The donor is a labelled pair with the probability of the pair's mean uncertainty, and otherwise one of
    the more certain unlabelled pairs. The most certain pair has none of those.
    """
    count, means = len(doubt), pair_mean(doubt, target.valid)
    for_label, for_donor = example_uniform(key, count, 2).T
    most_certain_first = jnp.argsort(global_batch(means))
    rank = jnp.argsort(most_certain_first)[example_indices(count)]
    surer = take_examples(target, most_certain_first[(for_donor * rank).astype(int)])
    takes_label = for_label < means
    box = heaviest_box(doubt * target.valid, side_share) & (takes_label | (rank > 0))[:, None, None]
    return target.paste(choose(takes_label, labeled.repeated(count), surer), box), box
