"""Perturbs the change features, as RCR does."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cdjax.methods.parts.target import span
from cdjax.runtime.collectives import example_uniform

Features = Float[Array, "batch h w channels"]
Cells = Bool[Array, "batch h w"]

_ADVERSARIAL_NORM = 2.0
_CUT_SHARE = 0.4
# The authors skip objects whose outline has up to 50 corner points, which is a disc of about this box.
_SMALL_HEIGHT_PLUS_WIDTH = 68


def channel_dropout(features: Features, keys: PRNGKeyArray) -> Features:
    """Zeroes each channel with chance 1/2 and doubles the others. `keys` has one for each example."""
    kept = jax.vmap(lambda key: jax.random.bernoulli(key, shape=(1, 1, features.shape[-1])))(keys)
    return jnp.where(kept, 2 * features, 0)


def noise(features: Features, key: PRNGKeyArray) -> Features:
    """Multiplies the features by 1 + U(-0.3, 0.3), with the same noise for all examples."""
    return features * jax.random.uniform(key, features.shape[1:], features.dtype, 0.7, 1.3)


def drop_most_active(features: Features, key: PRNGKeyArray) -> Features:
    """Zeroes the cells whose channel mean reaches U(0.7, 0.9) of the image's highest."""
    activity = features.mean(-1, keepdims=True)
    share = jax.random.uniform(key, minval=0.7, maxval=0.9)
    return jnp.where(activity < share * activity.max((1, 2), keepdims=True), features, 0)


def keep(features: Features, cells: Cells) -> Features:
    return jnp.where(cells[..., None], features, 0)


def adversarial(features: Features, decode: Callable[[Features], Array], key: PRNGKeyArray) -> Features:
    """Adds the step that moves the prediction most, as one power iteration finds it (Miyato et al.).

    The authors differentiate the KL divergence at 1e-6 along a random direction, which vanishes in
    float32. Its limit is the product of the Hessian with that direction.
    """
    start = lax.stop_gradient(features)
    direction = example_uniform(key, len(start), *start.shape[1:]) - 0.5

    def divergence(moved: Features) -> Array:
        # Up to a constant, this is the KL divergence from the unmoved prediction.
        logit = decode(moved)
        return (jax.nn.softplus(logit) - lax.stop_gradient(jax.nn.sigmoid(logit)) * logit).sum()

    step = jax.grad(lambda moved: jnp.vdot(jax.grad(divergence)(moved), direction))(start)
    # Scaled up first, because a sure prediction's Hessian would underflow when squared.
    step /= jnp.maximum(jnp.abs(step).max((1, 2, 3), keepdims=True), 1e-30)
    length = jnp.sqrt(jnp.square(step).sum((1, 2, 3), keepdims=True))
    return features + lax.stop_gradient(_ADVERSARIAL_NORM * step / jnp.maximum(length, 1))


def object_boxes(changed: Cells) -> Int[Array, "batch h w 5"]:
    """Returns, at each cell of an 8-connected object, its last cell's index, bottom, right, -top and -left.

    All five are maxima over the object, so they spread from neighbour to neighbour until nothing changes.
    """
    _, height, width = changed.shape
    row, column = jnp.mgrid[:height, :width]
    nothing = jnp.iinfo(jnp.int32).min

    def within(values: Array) -> Array:
        return jnp.where(changed[..., None], values, nothing)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        grown = within(lax.reduce_window(state[0], nothing, lax.max, (1, 3, 3, 1), (1, 1, 1, 1), "SAME"))
        return grown, (grown != state[0]).any()

    own = within(jnp.stack([row * width + column, row, column, -row, -column], axis=-1))
    return lax.while_loop(lambda state: state[1], spread, (own, jnp.array(True)))[0]


def guided_cutout(
    features: Features, boxes: Int[Array, "batch h w 5"], stride: int, key: PRNGKeyArray
) -> Features:
    """Zeroes a random box, of 0.4 of its sides, within the box of each object that is not small."""
    batch, height, width, _ = features.shape
    last, bottom, right, minus_top, minus_left = jnp.unstack(boxes.reshape(batch, -1, 5), axis=-1)
    tall, wide = bottom + minus_top + 1, right + minus_left + 1
    cuts = (last == jnp.arange(height * width)) & ((tall + wide) * stride > _SMALL_HEIGHT_PLUS_WIDTH)
    down, across = jnp.unstack(example_uniform(key, batch, 2, height * width), axis=1)

    def side(start: Array, length: Array, place: Array, size: int) -> Array:
        cut = jnp.round(_CUT_SHARE * length).astype(int)
        covered = span(start + (place * (length - cut + 1)).astype(int), cut, size)
        return (covered & cuts[..., None]).astype(float)

    rows, columns = side(-minus_top, tall, down, height), side(-minus_left, wide, across, width)
    return keep(features, jnp.einsum("bnh,bnw->bhw", rows, columns) == 0)
