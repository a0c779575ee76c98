"""Losses over the global batch. `LOSSES` holds the supervised ones, by the names that networks give."""

from collections.abc import Callable

from jaxtyping import Array

from cdjax.losses.pixel import cross_entropy, cross_entropy_dice

LOSSES: dict[str, Callable[[Array, Array], Array]] = {
    "cross_entropy": cross_entropy,
    "cross_entropy_dice": cross_entropy_dice,
}
