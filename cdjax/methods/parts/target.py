"""Defines what a student should predict for some pairs, and the boxes that are pasted into them."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cdjax.imagery.labels.values import IGNORED
from cdjax.methods.losses import Label, dice, is_marked, masked_mean, pixel_cross_entropy
from cdjax.methods.model import View
from cdjax.models.network import Output
from cdjax.models.ops import resize
from cdjax.runtime.collectives import device_count, example_indices, example_uniform, take_examples

T = TypeVar("T")
Mask = Bool[Array, "batch height width"]
Map = Float[Array, "batch height width"]
ByClass = Float[Array, "2"]
"""It has one value for unchanged, and then one for changed."""
_AREAS, _ASPECTS = (0.02, 0.4), (0.3, 1 / 0.3)


class Target(NamedTuple):
    view: View
    changed: Mask
    weight: Map
    """How far `changed` is trusted, from 0 to 1."""
    valid: Mask

    @classmethod
    def from_label(cls, view: View, label: Label) -> "Target":
        return cls(view, is_marked(label), (label != IGNORED).astype(jnp.float32), label != IGNORED)

    @classmethod
    def from_confident(cls, view: View, change: Map, valid: Mask, threshold: float) -> "Target":
        """Labels each pixel with its likelier class, and trusts those that reach the threshold."""
        return cls(view, change > 0.5, (confidence(change) >= threshold).astype(jnp.float32), valid)

    def cross_entropy(self, output: Output) -> Float[Array, ""]:
        """Returns the weighted mean. Doubtful pixels count as zeros, so it grows as more become trusted."""
        return masked_mean(pixel_cross_entropy(output.logits, self.changed) * self.weight, self.valid)

    def dice(self, output: Output) -> Float[Array, ""]:
        """Returns the Dice loss over the pixels that are trusted in full."""
        return dice(output.logits, jnp.where(self.valid & (self.weight == 1), self.changed, IGNORED))

    def members(self, size: tuple[int, ...]) -> Bool[Array, "batch h w 2"]:
        """Returns the trusted pixels of each class, on a grid of that size."""
        trusted = (self.weight > 0) & self.valid
        return resize.nearest(jnp.stack([trusted & ~self.changed, trusted & self.changed], axis=-1), size)

    def turned(self, key: PRNGKeyArray) -> "Target":
        """Mirrors and turns each square pair into one of its eight orientations, at random."""
        moves = (lambda each: each[:, ::-1], lambda each: each[:, :, ::-1], lambda each: each.swapaxes(1, 2))
        result = self
        for move, draw in zip(moves, example_uniform(key, len(self.valid), 3).T, strict=True):
            result = choose(draw < 0.5, jax.tree.map(move, result), result)
        return result

    def paste(self, donor: "Target", where: Mask) -> "Target":
        """Takes both dates, the label and its weight from the donor, where the mask holds."""
        return choose(where, donor, self)

    def repeated(self, count: int) -> "Target":
        """Returns `count` pairs for each device, by going round the global batch."""
        if count == len(self.valid):
            return self
        return take_examples(self, example_indices(count) % (len(self.valid) * device_count()))


class Diagnostics(NamedTuple):
    """Records what a method did with the unlabelled pairs, for the log and the report."""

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


def confidence(change: Map) -> Map:
    """Returns the probability of the likelier class."""
    return jnp.maximum(change, 1 - change)


def choose(condition: Bool[Array, "batch ..."], chosen: T, otherwise: T) -> T:
    """Applies `jnp.where` to two trees, with a condition for each pair or for each pixel."""

    def where(first: Array, second: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, first.ndim)), first, second)

    return jax.tree.map(where, chosen, otherwise)


def snap(pseudo: Target, regions: Label, fill_share: float = 0.5, erase_share: float = 0.5) -> Target:
    """Gives one label to each region whose changed share is over `fill_share`, or at most `erase_share`.

    Its weight is the mean of its pixels', in which those that are overruled count as 0.
    Pixels of the other regions, and of region 0, keep their own.
    """
    numbers = regions.reshape(len(regions), -1).astype(jnp.int32)

    def total(values: Array) -> Map:
        flat = (values * pseudo.valid).reshape(numbers.shape).astype(jnp.float32)
        sums = jax.vmap(lambda each, its: jax.ops.segment_sum(each, its, 256)[its])(flat, numbers)
        return sums.reshape(regions.shape)

    area, changed = total(pseudo.valid), total(pseudo.changed)
    filled = changed > fill_share * area
    snapped = (regions > 0) & (filled | (changed <= erase_share * area))
    weight = total(pseudo.weight * (pseudo.changed == filled)) / jnp.maximum(area, 1)
    changed = jnp.where(snapped, filled, pseudo.changed)
    return pseudo._replace(changed=changed, weight=jnp.where(snapped, weight, pseudo.weight))


def span(start: Int[Array, "*n"], length: Int[Array, "*n"] | int, size: int) -> Bool[Array, "*n size"]:
    return (jnp.arange(size) >= start[..., None]) & (jnp.arange(size) < (start + length)[..., None])


def cutmix_box(key: PRNGKeyArray, shape: tuple[int, ...], chance: float = 1.0) -> Mask:
    """Draws, with that chance, a box of 2 to 40% of the image at a random place (Yun et al., "CutMix")."""
    batch, height, width = shape
    draw, area, aspect, top, left = example_uniform(key, batch, 5).T
    area = _between(*_AREAS, area)
    # The aspect is drawn from those at which the box fits.
    aspect = _between(jnp.maximum(_ASPECTS[0], area), jnp.minimum(_ASPECTS[1], 1 / area), aspect)

    def side(share: Array, place: Array, size: int) -> Array:
        length = (share * size).astype(int)
        return span((place * (size - length + 1)).astype(int), length, size)

    rows, columns = side(jnp.sqrt(area * aspect), top, height), side(jnp.sqrt(area / aspect), left, width)
    return rows[:, :, None] & columns[:, None] & (draw < chance)[:, None, None]


def heaviest_box(values: Map, side_share: float) -> Mask:
    """Finds each map's box with the largest sum, by a summed-area table. `side_share` gives its size."""
    batch, height, width = values.shape
    tall, wide = (max(round(side_share * size), 1) for size in (height, width))
    # Sums of whole numbers are exact, so all the boxes around one blob tie on every device.
    levels = jnp.round(values * min(255, (2**31 - 1) // (height * width))).astype(jnp.int32)
    table = jnp.pad(levels.cumsum(1).cumsum(2), ((0, 0), (1, 0), (1, 0)))
    sums = table[:, tall:, wide:] - table[:, :-tall, wide:] - table[:, tall:, :-wide]
    sums += table[:, :-tall, :-wide]
    top, left = jnp.unravel_index(sums.reshape(batch, -1).argmax(1), sums.shape[1:])
    return span(top, tall, height)[:, :, None] & span(left, wide, width)[:, None]


def _between(low: Array | float, high: Array | float, uniform: Float[Array, "n"]) -> Float[Array, "n"]:
    return low + (high - low) * uniform
