"""Computes losses over the global batch. A label is 0 (unchanged), 1 (changed) or anything else (ignored).

With two classes the softmax is the sigmoid of the logits' difference. Working on that spares the
device arrays whose last axis has length 2, which fill its vector units badly.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Integer

from cdjax.imagery.labels.values import IGNORED
from cdjax.models.ops.conv import conv
from cdjax.models.ops.lowering import precise
from cdjax.runtime.collectives import device_count, global_sum

Logits = Float[Array, "batch height width 2"]
Label = Integer[Array, "batch height width"]
Scalar = Float[Array, ""]
Features = Float[Array, "batch h w channels"]
Members = Bool[Array, "batch h w classes"]

_CLOSING = 11


def masked_mean(values: Array, mask: Bool[Array, "..."]) -> Scalar:
    """Returns the mean where `mask` holds, over all devices, or 0 if it holds nowhere."""
    sums = precise(jnp.where(mask, values, 0)).sum(), mask.sum(dtype=float)
    total, count = global_sum(sums)
    return total / jnp.maximum(count, 1)


def pixel_cross_entropy(logits: Logits, label: Label) -> Float[Array, "batch height width"]:
    """Returns -log P(label) for each pixel."""
    logit = logits[..., 1] - logits[..., 0]
    return jax.nn.softplus(jnp.where(label == 1, -logit, logit))


def cross_entropy(logits: Logits, label: Label, change_weight: float = 1) -> Scalar:
    """Returns the weighted mean over the labelled pixels, as PyTorch does with class weights."""
    weights, losses = jnp.where(label == 1, change_weight, 1), pixel_cross_entropy(logits, label)
    if change_weight == 1:
        return masked_mean(losses, label <= 1)
    return masked_mean(weights * losses, label <= 1) / (masked_mean(weights, label <= 1) + 1e-12)


def dice(logits: Logits, label: Label) -> Scalar:
    """Returns 1 - (2 sum(p y) + 1) / (sum(p) + sum(y) + 1) for the change class, with sums over the batch."""
    return _dice(logits[..., 1] - logits[..., 0], label == 1, label <= 1, smoothing=1)


def dice_of_both_classes(logits: Logits, label: Label, axes: tuple[int, ...] | None = None) -> Scalar:
    """Returns the mean of the two classes' Dice losses, as in ISNet's code. The sums run over `axes`."""
    logit, known = logits[..., 1] - logits[..., 0], label <= 1
    return (_dice(logit, label == 1, known, 1e-7, axes) + _dice(-logit, label == 0, known, 1e-7, axes)) / 2


def _dice(logit: Array, members: Array, known: Array, smoothing: float, axes: tuple | None = None) -> Scalar:
    probability = jnp.where(known, jax.nn.sigmoid(logit), 0)
    overlap, total = global_sum(((probability * members).sum(axes), (probability + members).sum(axes)))
    return 1 - ((2 * overlap + smoothing) / (total + smoothing)).mean()


def edge(logits: Logits, label: Label) -> Scalar:
    """Returns the cross-entropy, weighted by |y - the mean of y over the labelled pixels within 3 px|."""
    disc = (np.hypot(*np.mgrid[-3:4, -3:4]) <= 3).astype(np.float32)[..., None, None]
    changed, known = (
        conv(mask[..., None].astype(float), jnp.asarray(disc))[..., 0] for mask in (label == 1, label <= 1)
    )
    weight = jnp.abs((label == 1) - changed / jnp.maximum(known, 1))
    return masked_mean(weight * pixel_cross_entropy(logits, label), label <= 1)


def gaps(logits: Logits, label: Label) -> Scalar:
    """Returns the cross-entropy in the narrow gaps between objects, as a mean over all labelled pixels.

    It keeps neighbours apart, like the weights in Ronneberger et al.'s U-Net. A gap is what a closing fills.
    """

    def dilated(mask: Array) -> Array:
        for window in ((1, _CLOSING, 1), (1, 1, _CLOSING)):
            mask = jax.lax.reduce_window(mask, False, jax.lax.bitwise_or, window, (1, 1, 1), "SAME")
        return mask

    is_gap = ~dilated(~dilated(label == 1)) & (label == 0)
    return masked_mean(is_gap * pixel_cross_entropy(logits, label), label <= 1)


def contrastive(distance: Float[Array, "batch height width 1"], label: Label) -> Scalar:
    """Returns (the mean of d^2 over unchanged pixels + that of max(2 - d, 0)^2 over changed ones) / 2."""
    together, apart = jnp.square(distance[..., 0]), jnp.square(jax.nn.relu(2 - distance[..., 0]))
    return (masked_mean(together, label == 0) + masked_mean(apart, label == 1)) / 2


LOSSES: dict[str, Callable[[Array, Array], Array]] = {
    "contrastive": contrastive,
    "cross_entropy": cross_entropy,
    "dice": dice,
    "dice_by_column": lambda logits, label: dice_of_both_classes(logits, label, axes=(0, 1)),
    "dice_of_both_classes": dice_of_both_classes,
    "edge": edge,
}
"""These are the supervised losses, by the names that networks use."""


def is_marked(label: Label) -> Bool[Array, "batch height width"]:
    """Returns where a batch's label has change, or any of its classes, which are numbered from 1."""
    return (label > 0) & (label < IGNORED)


def class_cross_entropy(logits: Float[Array, "batch height width classes"], label: Label) -> Scalar:
    """Returns the cross-entropy between the classes, over the marked pixels alone."""
    by_class = jnp.moveaxis(logits, -1, 0)
    own = sum(jnp.where(label == number, each, 0) for number, each in enumerate(by_class, 1))
    return masked_mean(jax.nn.logsumexp(by_class, 0) - own, is_marked(label))


def feature_alignment(features: Features, members: Members) -> Scalar:
    """Pulls each class's centres in different images together, as FPA does.

    With u_ik the unit vector along image i's mean feature of class k, and K classes in B images:

        sum over k, and over all i, j that both have class k, of (1 - u_ik . u_jk) / 2, divided by K B^2.

    The sum over pairs is n_k^2 - |sum_i u_ik|^2, where n_k images have the class. So devices exchange
    one vector a class rather than one for each image.
    """
    present, resultant = _class_directions(features, members)
    distances = (jnp.square(present) - jnp.square(resultant).sum(-1)) / 2
    return distances.mean() / (len(features) * device_count()) ** 2


def source_alignment(features: Features, members: Members, anchors: Features, theirs: Members) -> Scalar:
    """Computes the sum of `feature_alignment` with i over these images, and j over fixed anchors."""
    present, resultant = _class_directions(features, members)
    their_present, their_resultant = _class_directions(jax.lax.stop_gradient(anchors), theirs)
    distances = (present * their_present - (resultant * their_resultant).sum(-1)) / 2
    return distances.mean() / (len(features) * len(anchors) * device_count() ** 2)


def _class_directions(features: Features, members: Members) -> tuple[Array, Array]:
    """Returns n_k and sum_i u_ik, as `feature_alignment` defines them."""
    weights = members.astype(float)
    counts = weights.sum((1, 2))
    sums = jnp.einsum("bhwk,bhwc->bkc", weights, features, precision="highest")
    centres = sums / (counts[..., None] + 1e-5)
    # The floor is under the root, whose slope at an absent class's zero centre is infinite.
    directions = centres / jnp.sqrt(jnp.maximum(jnp.square(centres).sum(-1, keepdims=True), 1e-24))
    return global_sum(((counts > 0).sum(0, dtype=float), directions.sum(0)))
