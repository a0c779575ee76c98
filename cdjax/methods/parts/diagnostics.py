"""Records what a method did with the unlabelled pairs, for the log and the report."""

from typing import NamedTuple

from jaxtyping import Array, Float

from cdjax.methods.losses.pixel import masked_mean
from cdjax.methods.parts.target import Map, Mask, Target


class Diagnostics(NamedTuple):
    pseudo: Target
    """The weak view and its pseudo-labels."""
    taught: Target
    """What the student saw and was told, after any mixing."""
    pasted: Mask | None = None
    uncertainty: Map | None = None

    def shares(self, labeled: Target) -> dict[str, Float[Array, ""]]:
        _, changed, weight, valid = self.pseudo
        return {
            "kept_unchanged": masked_mean(weight, valid & ~changed),
            "kept_changed": masked_mean(weight, valid & changed),
            "change_in_pseudo_labels": masked_mean(changed, valid),
            "change_in_labels": masked_mean(labeled.changed, labeled.valid),
        }
