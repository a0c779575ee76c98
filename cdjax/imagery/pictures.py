"""Draws imagery, errors and change as pictures, and embeds pictures in pages."""

import base64
import io
from collections.abc import Iterable, Sequence

import numpy as np
import PIL.Image
from jaxtyping import Float

from cdjax.imagery.labels.values import IGNORED
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Image, Valid
from cdjax.imagery.readers.band_names import RGB

Color = tuple[int, ...]

# Okabe and Ito's colours can be told apart with any kind of colour blindness.
ERROR_COLORS = {
    "unchanged": (0, 0, 0),
    "false alarm": (230, 159, 0),
    "missed": (86, 180, 233),
    "found": (255, 255, 255),
    "ignored": (120, 120, 120),
}
CHANGE_COLOR = (255, 60, 60)
Stretch = Float[np.ndarray, "3 bands"]
"""It holds each band's value for black, its median, and its value for white."""


def error_map(label: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """Paints each pixel in the `ERROR_COLORS` of its outcome. Any class counts as change."""
    outcome = np.where(label == IGNORED, 4, 2 * (label > 0) + (prediction > 0))
    return np.array(list(ERROR_COLORS.values()), np.uint8)[outcome]


def triptych(before: np.ndarray, after: np.ndarray, share: np.ndarray, color: np.ndarray) -> np.ndarray:
    """Draws both dates, then each pixel's share of change over the later one. Wide scenes are stacked."""
    cover = np.sqrt(share)[..., None]  # The root keeps objects smaller than a pixel visible.
    marked = (1 - cover) * 0.6 * after.mean(-1, keepdims=True) + cover * color
    axis = 0 if before.shape[1] > 1.5 * before.shape[0] else 1
    gap = np.full_like(before.take([0] * 8, axis), 255)
    return np.concatenate([before, gap, after, gap, marked.astype(np.uint8)], axis)


def embedded(pixels: np.ndarray, kind: str, size: int = 320) -> str:
    """Returns a thumbnail as a data URI. `kind` is "png" or "jpeg"."""
    image, encoded = PIL.Image.fromarray(pixels), io.BytesIO()
    image.thumbnail((size, size))
    image.save(encoded, kind, quality=88)
    return data_uri(encoded, kind)


def data_uri(encoded: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"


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
