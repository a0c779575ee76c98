"""Computes thresholds and weights that follow the teacher's confidence.

See Wang et al., "FreeMatch: Self-adaptive Thresholding for Semi-supervised Learning", and Chen et al.,
"SoftMatch: Addressing the Quantity-Quality Trade-off in Semi-supervised Learning".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cdjax.methods.losses import masked_mean
from cdjax.methods.parts.target import ByClass, Map, Mask, confidence
from cdjax.runtime.collectives import global_sum


class Statistics(NamedTuple):
    """These are moving averages over the teacher's predictions."""

    mean: ByClass
    variance: ByClass
    """The mean and variance are the confidence's, among each class's pixels or else among all."""
    probability: ByClass
    histogram: ByClass

    @classmethod
    def initial(cls) -> "Statistics":
        half = jnp.full(2, 0.5, jnp.float32)
        return cls(half, half / 8, half, half)  # No confidence can vary by more than 1/16.

    def updated(self, change: Map, valid: Mask, momentum: float, per_class: bool) -> "Statistics":
        sure, changed = confidence(change), change > 0.5
        groups = (valid & ~changed, valid & changed) if per_class else (valid, valid)
        mean = jnp.stack([masked_mean(sure, group) for group in groups])
        variance = jnp.stack(
            [masked_mean(jnp.square(sure - mean[each]), group) for each, group in enumerate(groups)]
        )
        # A class that the batch lacks keeps its statistics.
        seen = global_sum(jnp.stack([group.sum(dtype=jnp.float32) for group in groups])) > 0

        def moved(old: ByClass, new: ByClass, where: Array) -> ByClass:
            return old + (1 - momentum) * where * (new - old)

        return Statistics(
            moved(self.mean, mean, seen),
            moved(self.variance, variance, seen),
            moved(self.probability, _shares(change, valid), seen.any()),
            moved(self.histogram, _shares(changed, valid), seen.any()),
        )

    def thresholds(self, per_class: bool) -> ByClass:
        """Returns each class's mean confidence, or else FreeMatch's: the overall one, lower if rare."""
        return self.mean if per_class else self.mean * self.probability / self.probability.max()


def by_class(values: ByClass, change: Map) -> Map:
    """Gives each pixel the value of its likelier class."""
    return jnp.where(change > 0.5, values[1], values[0])


def reaches(change: Map, thresholds: ByClass) -> Mask:
    """Returns where the likelier class's probability reaches that class's threshold."""
    return confidence(change) >= by_class(thresholds, change)


def gaussian_weight(change: Map, centre: ByClass, variance: ByClass) -> Map:
    """Returns a soft threshold on the confidence c: exp(-min(c - centre, 0)^2 / (2 variance / 4))."""
    shortfall = jnp.minimum(confidence(change) - by_class(centre, change), 0)
    return jnp.exp(-2 * jnp.square(shortfall) / jnp.maximum(by_class(variance, change), 1e-12))


def fairness(statistics: Statistics, change: Map, kept: Mask) -> Float[Array, ""]:
    """Returns sum(a log b), where a and b are mean probabilities over their histograms, normalised.

    a is the teacher's, from `statistics`, and b that of the student's `change` on the kept pixels.
    """
    teacher = _balance(statistics.probability, statistics.histogram)
    student = _balance(_shares(change, kept), _shares(change > 0.5, kept))
    any_kept = global_sum(kept.sum(dtype=jnp.float32)) > 0
    return any_kept * (teacher * jnp.log(student + 1e-12)).sum()


def _shares(change: Map | Mask, where: Mask) -> ByClass:
    share = masked_mean(change, where)
    return jnp.stack([1 - share, share])


def _balance(probability: ByClass, histogram: ByClass) -> ByClass:
    ratio = probability * (histogram > 0) / jnp.where(histogram > 0, histogram, 1)
    return ratio / jnp.maximum(ratio.sum(), 1e-12)
