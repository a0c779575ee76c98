"""Turns any image's bands into a picture that a person can read."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid
from cdjax.imagery.readers.band_names import RGB

Stretch = Float[np.ndarray, "3 bands"]
"""It holds each band's value for black, its median, and its value for white."""


def measure_stretch(patches: Iterable[tuple[Image, Valid]], metadata: Metadata) -> Stretch:
    """Returns the stretch from 2% to 98% of each band, without black collars. A photograph stays as it is."""
    pixels = np.concatenate([its[its.any(-1) & (True if valid is None else valid)] for its, valid in patches])
    if (metadata.count, metadata.dtype) == (3, "uint8") or not len(pixels):
        return np.repeat([[0], [128], [255]], pixels.shape[1], 1)
    return np.percentile(pixels, [2, 50, 98], axis=0)


def stretched(image: Image, valid: Valid, stretch: Stretch, bands: Sequence[int]) -> Image:
    """Draws three bands, counted from 0, as RGBA that is transparent where there is no data."""
    values, (low, median, high) = (each.take(bands, -1, mode="clip") for each in (image, stretch))
    span = np.where(high > low, high - low, 1)
    # A few bright roofs would leave the land dark, so a gamma lifts its median towards mid-grey.
    gamma = np.log(0.45) / np.log(np.mean((median - low) / span).clip(0.2, 0.45))
    levels = np.nan_to_num((values - low) / span).clip(0, 1) ** gamma
    alpha = np.ones(image.shape[:2]) if valid is None else valid
    return (255 * np.dstack([levels, alpha]) + 0.5).astype(np.uint8)


def true_color(metadata: Metadata) -> tuple[int, ...]:
    """Returns the red, green and blue bands, from 0. Unnamed bands of a satellite rise in wavelength."""
    if set(RGB) <= set(metadata.colors):
        return tuple(map(metadata.colors.index, RGB))
    if metadata.count <= 3 + (metadata.dtype == "uint8"):
        return (0, 1, 2) if metadata.count >= 3 else (0, 0, 0)
    return (3, 2, 1) if metadata.count > 10 else (2, 1, 0)
