"""Draws boxes to paste or to cut out, as masks."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cdjax.methods.parts.target import Map, Mask
from cdjax.runtime.collectives import example_uniform

_AREAS, _ASPECTS = (0.02, 0.4), (0.3, 1 / 0.3)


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
