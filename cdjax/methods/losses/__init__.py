"""Computes losses over the global batch. `LOSSES` lists the supervised ones, by the names networks use."""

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
