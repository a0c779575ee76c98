"""Averaging a part of a network over its input's mirror images."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from cdjax.models.network import Images, Output, stacked

_MIRRORS = ((), (-3,), (-2,), (-3, -2))


def mean_over_mirrors(part: Callable[..., Output], *maps: Images) -> Output:
    """`part` is called once, with a pass for each of the four."""

    def mean(passes: Images) -> Images:
        each = (jax.lax.index_in_dim(passes, index, -5, False) for index in range(len(_MIRRORS)))
        first, *others = map(jnp.flip, each, _MIRRORS)
        return sum(others, first) / len(_MIRRORS)

    mirrored = (stacked(*(jnp.flip(each, axes) for axes in _MIRRORS)) for each in maps)
    return jax.tree.map(mean, part(*mirrored))
