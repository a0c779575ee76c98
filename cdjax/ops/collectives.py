"""Reductions over all devices, which make N devices compute what one does.

Outside a launched step there is one device, and they are the identity.
"""

from typing import TypeVar

from jax import lax

T = TypeVar("T")

AXIS = "devices"


def device_count() -> int:
    try:
        return lax.axis_size(AXIS)
    except NameError:
        return 1


def global_sum(tree: T) -> T:
    return lax.psum(tree, AXIS) if device_count() > 1 else tree


def global_mean(tree: T) -> T:
    return lax.pmean(tree, AXIS) if device_count() > 1 else tree
