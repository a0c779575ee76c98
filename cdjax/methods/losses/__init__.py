"""Losses over the global batch. `LOSSES` holds the supervised ones, by the names that networks give."""

from collections.abc import Callable

from jaxtyping import Array

from cdjax.methods.losses import pixel

LOSSES: dict[str, Callable[[Array, Array], Array]] = {
    "contrastive": pixel.contrastive,
    "cross_entropy": pixel.cross_entropy,
    "dice": pixel.dice,
    "dice_of_both_classes": pixel.dice_of_both_classes,
    "edge": pixel.edge,
}
