"""Reduces, draws and exchanges across devices, so that N devices compute what one does.

Outside a launched step there is one device, and nothing is exchanged.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

T = TypeVar("T")

AXIS = "devices"


def device_count() -> int:
    try:
        return lax.axis_size(AXIS)
    except NameError:
        return 1


def global_sum(tree: T) -> T:
    return lax.psum(tree, AXIS) if device_count() > 1 else tree


def global_mean(tree: T, group: int | None = None) -> T:
    """Averages over all devices, or over each `group` neighbouring ones."""
    size = group or device_count()
    return lax.pmean(tree, AXIS, axis_index_groups=_groups(size)) if size > 1 else tree


def from_each_device(values: Array, group: int | None = None) -> Array:
    """Stacks the values of all devices, or of this one's group, along a new first axis."""
    size = group or device_count()
    return lax.all_gather(values, AXIS, axis_index_groups=_groups(size)) if size > 1 else values[None]


def _groups(size: int) -> list[list[int]] | None:
    return np.arange(device_count()).reshape(-1, size).tolist() if size < device_count() else None


def example_indices(count: int) -> Int[Array, "count"]:
    """Returns the indices of this device's `count` examples in the global batch."""
    return jnp.arange(count) + (lax.axis_index(AXIS) * count if device_count() > 1 else 0)


def example_keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """Returns a key for each of this device's examples, whichever device holds the example."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, example_indices(count))


def example_uniform(key: PRNGKeyArray, count: int, *shape: int) -> Float[Array, "count *shape"]:
    """Draws from [0, 1) for each of this device's examples."""
    return jax.vmap(lambda each: jax.random.uniform(each, shape))(example_keys(key, count))


def global_batch(tree: T) -> T:
    return lax.all_gather(tree, AXIS, tiled=True) if device_count() > 1 else tree


def take_examples(tree: T, indices: Int[Array, "count"]) -> T:
    """Returns the examples at those indices of the global batch."""
    return jax.tree.map(lambda leaf: leaf[indices], global_batch(tree))


def next_examples(tree: T) -> T:
    """Returns each example's successor in the global batch. Only one example per device travels."""
    first, count = jax.tree.map(lambda leaf: leaf[:1], tree), device_count()
    if count > 1:
        first = lax.ppermute(first, AXIS, [(device, (device - 1) % count) for device in range(count)])
    return jax.tree.map(lambda leaf, wrapped: jnp.concatenate([leaf[1:], wrapped]), tree, first)
